// Spectra one above another, each scaled to its own peak, with the shift falling to the right.

import {colourOf, contextOf} from './dom.js';

const MARGIN = 8, AXIS = 18, TITLE = 15;

function tickStep(span) {
  const power = 10 ** Math.floor(Math.log10(span / 6));
  return power * [1, 2, 5, 10].find(factor => factor * power * 6 >= span);
}

export function plot(canvas, {ppm: [low, high], rows}, part) {
  const rowHeight = Math.max(44, Math.min(110, window.innerHeight * 0.31 / rows.length));
  canvas.style.height = `${Math.round(rowHeight * rows.length + AXIS)}px`;
  const context = contextOf(canvas), right = canvas.clientWidth - MARGIN, width = right - MARGIN;
  const bottom = rowHeight * rows.length, span = high - low || 1, step = tickStep(span);
  context.font = '11px system-ui, sans-serif';
  context.textAlign = 'center';
  for (let tick = Math.ceil(low / step) * step; tick <= high; tick += step) {
    const x = right - (tick - low) / span * width;
    context.fillStyle = '#222d3a';
    context.fillRect(x, 0, 1, bottom + 3);
    context.fillStyle = '#9aa9b7';
    if (x < right - 36) context.fillText(String(+tick.toPrecision(6)), x, bottom + 14);
  }
  context.textAlign = 'right';
  context.fillText('ppm', right, bottom + 14);

  rows.forEach((row, n) => {
    const values = part === 'real' ? row.real : row.real.map((real, i) => Math.hypot(real, row.imag[i]));
    const least = values.reduce((a, b) => Math.min(a, b), 0), most = values.reduce((a, b) => Math.max(a, b), 1);
    const top = n * rowHeight, scale = (rowHeight - TITLE - 3) / (most - least);
    context.strokeStyle = colourOf(row.label ?? 1);
    context.beginPath();
    values.forEach((value, i) => context.lineTo(right - i / (values.length - 1) * width, top + TITLE + (most - value) * scale));
    context.stroke();
    context.textAlign = 'left';
    context.fillStyle = '#dfe6ec';
    context.fillText(row.name, MARGIN, top + 12, width - 90);
    context.textAlign = 'right';
    context.fillStyle = '#9aa9b7';
    context.fillText(`peak ${Number(row.peak.toPrecision(3))}`, right, top + 12);
  });
  canvas.setAttribute('aria-label', `Spectra of ${rows.map(row => row.name).join(', ')}`);
}
