// The left column: examinations, their scans, and one scan's spectra with what can be done with them.

import {get, isPassing, latest, post} from './api.js';
import {$, clock, counted, element, methodName, note, render, say} from './dom.js';
import {plot} from './spectra.js';
import {patientName} from './status.js';

const OUTCOMES = {open: 'in progress', running: 'scanning', failed: 'failed', partial: 'partial'};
const MASKS = {approved: 'With an approved mask.', received: 'With a mask that was sent to the node.'};

function listItem({time, title, state, kind, isChosen}, choose) {
  const button = element(
    'button', {onclick: choose, title, ariaCurrent: String(isChosen)},
    element('span', {className: 'quiet'}, clock(time)),
    element('bdi', {className: 'clipped'}, title),
    element('span', {className: kind}, state),
  );
  return element('li', {}, button);
}

export function showExaminations(examinations, chosen, choose) {
  const items = examinations.map(own => ({
    name: own.name, time: Math.floor(own.time / 60) * 60, title: patientName(own), kind: own.is_running ? 'good' : 'quiet clipped',
    state: own.is_running ? 'scanning' : own.patient?.id ?? '', isChosen: own.name === chosen,
  }));
  render($('examinations'), items, () => items.map(item => listItem(item, () => choose(item.name))));
}

const titleOf = scan => (scan.repeat_of ? 'Again: ' : '') + (scan.protocol || 'Scan');

function stateOf(scan) {
  const what = scan.kind === 'water' ? 'water' : scan.method ? methodName(scan.method) : scan.kind || scan.outcome;
  const state = OUTCOMES[scan.outcome] ?? what;
  if (scan.errors.length || scan.outcome === 'failed') return {state, kind: 'fault'};
  if (scan.warnings.length) return {state: `${state} ⚠`, kind: 'warn'};
  return {state, kind: scan.outcome === 'running' ? 'good' : 'quiet'};
}

export class Scans {
  /** `editor` tells where the crosshair is, and whether there is an unapproved drawing. */
  constructor(editor) {
    this.editor = editor;
    this.scans = [];
    this.loadSpectra = latest(() => this.#fetchSpectra());
    $('part').onchange = window.onresize = () => this.#plot();
    $('again').onclick = () => this.#again();
    $('send').onclick = () => this.#send();
    editor.addEventListener('moved', () => this.traces?.is_grid && this.loadSpectra());
  }

  get scan() {
    return this.scans.find(scan => scan.name === this.chosen);
  }

  update(examination, node) {
    if (examination?.name !== this.examination) $('again-method').value = '';
    Object.assign(this, {node, examination: examination?.name});
    this.scans = examination?.scans ?? [];
    const newest = this.scans[0]?.name;
    if (newest !== this.newest || !this.scan) this.#choose(this.newest = newest);
    this.#show();
  }

  #choose(name) {
    this.chosen = name;
    this.traces = this.loaded = null;
    this.#plot();
    say($('result-message'));
  }

  #show() {
    const items = this.scans.map(scan => ({
      name: scan.name, time: scan.time, title: titleOf(scan), ...stateOf(scan), isChosen: scan.name === this.chosen,
    }));
    render($('scans'), items, () => items.map(item => listItem(item, () => {
      this.#choose(item.name);
      this.#show();
    })));
    const {scan} = this;
    $('result').hidden = !scan;
    if (!scan) return;
    const isRunning = scan.outcome === 'running' && !scan.saved;
    const progress = scan.encodes ? counted(scan.encodes, 'encode') : counted(scan.readouts, 'readout');
    $('result-title').textContent = isRunning ? `So far: ${progress}` : titleOf(scan);
    this.#showNotes(scan);
    render($('result-files'), [scan.name, scan.files], () => scan.files.map(file => element(
      'a', {href: `/results/${scan.name}/${file}`, target: '_blank'}, file === 'report.html' ? 'Report' : file,
    )));
    $('result-actions').hidden = !['complete', 'partial', 'failed'].includes(scan.outcome) || !scan.readouts;
    $('send').disabled = !(this.node.archive && scan.saved) || this.acting === $('send');
    $('send').title = this.node.archive ?? 'Start the node with --dicom-to to send results.';
    const version = scan.files.includes('spectra.nii') ? scan.saved : scan.has_snapshot && scan.readouts;
    if (version && version !== this.loaded) {
      this.loaded = version;
      this.loadSpectra();
    }
  }

  #showNotes(scan) {
    const notes = [
      ...scan.errors.map(text => ['fault', text]),
      ...scan.warnings.map(text => ['warn', text]),
      ['quiet', MASKS[scan.mask_source]],
      ['warn', scan.held && 'Held back from the PACS, as it names no patient.'],
      ['quiet', this.traces?.left_out && `The report has ${counted(this.traces.left_out, 'more compartment')}.`],
    ].filter(([, text]) => text);
    render($('result-notes'), notes, () => notes.map(own => note(...own)));
  }

  async #fetchSpectra() {
    const name = this.chosen, at = this.editor.crosshairMm();
    try {
      const traces = await get(`/api/scans/${name}/spectra${at ? `?at=${at.map(mm => mm.toFixed(2))}` : ''}`);
      if (name !== this.chosen) return;
      this.traces = traces;
      this.#plot();
    } catch (error) {
      if (name !== this.chosen) return;
      if (isPassing(error)) this.loaded = null;  // so that it is asked for again
      else if (error.status !== 404) say($('result-message'), 'fault', error.message);
    }
  }

  #plot() {
    $('spectra').hidden = $('part').hidden = !this.traces;
    if (this.traces) plot($('spectra'), this.traces, $('part').value);
  }

  async #again() {
    const method = $('again-method').value || null;
    if (method !== 'csi' && this.editor.isChanged) {
      return say($('result-message'), 'warn', 'The drawing is not approved. Approve it, or discard the changes.');
    }
    await this.#act($('again'), async () => {
      await post(`/api/scans/${this.chosen}/again`, {method});
      return 'Reconstructing…';
    });
  }

  #send() {
    return this.#act($('send'), async () => {
      const {objects} = await post(`/api/scans/${this.chosen}/send`);
      return `Queued ${counted(objects, 'object')} for the PACS.`;
    });
  }

  async #act(button, action) {
    const name = this.chosen;
    button.disabled = true;
    this.acting = button;
    const outcome = await action().then(text => ['good', text], error => ['fault', error.message]);
    button.disabled = false;
    this.acting = null;
    if (name === this.chosen) say($('result-message'), ...outcome);
  }
}
