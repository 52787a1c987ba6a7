// The report's section Voxels. browser.py and components.py pack what it reads.
(() => {
  const root = document.getElementById("browser");
  const find = (selector) => root.querySelector(selector);
  const data = JSON.parse(document.getElementById("voxel-data").textContent), fit = data.fit;
  const unpack = (text, Type) => {
    const raw = atob(text), bytes = new Uint8Array(raw.length);
    for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
    return new Type(bytes.buffer);
  };
  const samples = unpack(data.samples, data.size === 2 ? Int16Array : Int8Array);
  const units = unpack(data.units, Float32Array), voxels = unpack(data.voxels, Int32Array);
  const numbers = fit && unpack(fit.values, Float32Array), flags = fit && unpack(fit.flags, Uint16Array);
  const overall = fit && fit.overall.map((own) => (Array.isArray(own) ? own : unpack(own, Float32Array)));
  const parts = fit && fit.parts;
  const missing = -(2 ** (8 * data.size - 1)), channels = fit ? 3 : 2;
  const [left, right, top, bottom] = data.box, [rows, columns] = data.screen;
  const clamp = (i, count) => Math.max(0, Math.min(count - 1, Math.floor(i)));
  const label = (v, digits) => {
    const rounded = Number(v.toPrecision(digits));
    return v && (Math.abs(v) < 1e-3 || Math.abs(v) >= 1e6) ? rounded.toExponential() : rounded;
  };
  // Both include zero, so that every plot shows it.
  const least = (list) => list.reduce((a, b) => (b < a ? b : a), 0), most = (list) => list.reduce((a, b) => (b > a ? b : a), 0);
  const paths = [find(".curve")];
  if (fit) {
    paths.push(...fit.colours.slice(1).map(() => paths[0].cloneNode()));
    paths[0].after(...paths.slice(1));
    paths.forEach((path, i) => path.setAttribute("stroke", fit.colours[i]));
    root.querySelectorAll(".key i").forEach((swatch, i) => (swatch.style.background = fit.colours[i]));
  }
  const shifts = find(".shifts").innerHTML;
  let [, row, column] = data.start;
  find("[name=plane]").value = data.planes.indexOf(data.start[0]);

  // Undoes `coded` of components.py.
  function decoded(text, count) {
    const bytes = unpack(text, Uint8Array), values = [];
    let at = 0, value = 0;
    const bit = () => (bytes[at >> 3] >> (7 - (at++ & 7))) & 1;
    while (values.length < count) {
      let zeros = 0, code = 1;
      while (at < 8 * bytes.length && !bit()) zeros++;
      while (zeros--) code = 2 * code + bit();
      values.push((value += code % 2 ? (code - 1) / 2 : -code / 2));
    }
    return values;
  }

  function fitLines(real, model, ...baseline) {
    const residual = real.map((v, i) => v - model[i]);
    const below = least([real, model, ...baseline].flat()) - most(residual) - 0.03 * (most(real) - least(real));
    return [real, model, residual.map((v) => v + below), ...baseline];
  }

  function partsOf(index) {
    if (!parts || !parts.fits[index]) return null;
    const [fine, coarse, visible, text] = parts.fits[index], count = 3 + visible.length;
    const values = decoded(text, count * parts.bins);
    const [model, baseline, residual, ...components] = Array.from({ length: count }, (_, n) =>
      values.slice(n * parts.bins, (n + 1) * parts.bins).map((v) => v * (n < 3 ? fine : coarse)));
    return { lines: fitLines(model.map((v, i) => v + residual[i]), model, baseline), visible, components };
  }

  function curves(index, part) {
    const [real, imaginary, model] = Array.from({ length: channels }, (_, channel) =>
      Array.from({ length: data.points }, (_, i) => {
        const sample = samples[channels * (index * data.points + i) + channel];
        return sample === missing ? NaN : units[index] * sample;
      }));
    if (part === "magnitude") return [real.map((v, i) => Math.hypot(v, imaginary[i]))];
    if (part === "real" || model.some(Number.isNaN)) return [real];
    return fitLines(real, model);
  }

  function drawCurves(lines, offset, spacing) {
    const all = lines.flat(), pad = 0.05 * (most(all) - least(all)) || 1;
    const low = least(all) - pad, high = most(all) + pad;
    const x = (i) => (right - Math.min(1, offset + i * spacing) * (right - left)).toFixed(1);
    const y = (v) => (bottom - ((v - low) / (high - low)) * (bottom - top)).toFixed(1);
    paths.forEach((path, n) => {
      const points = (lines[n] || []).flatMap((v, i) => (Number.isNaN(v) ? [] : [`${x(i)} ${y(v)}`]));
      path.setAttribute("d", points.length ? "M" + points.join("L") : "");
    });
    const power = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = power * [1, 2, 5, 10, 20].find((m) => 6 * m * power >= high - low);
    let levels = "";
    for (let n = Math.ceil(low / step); lines.length && n * step <= high; n++) {
      levels += `<path class="rule" d="M${left - 4} ${y(n * step)}H${right}"/>`;
      levels += `<text class="y" x="${left - 7}" y="${y(n * step)}">${label(n * step, 6)}</text>`;
    }
    find(".levels").innerHTML = levels;
    if (fit) find(".key").style.visibility = lines.length > 1 ? "visible" : "hidden";
  }

  function drawStack(own) {
    const stack = find(".stack");
    find(".components").style.visibility = own ? "visible" : "hidden";
    stack.replaceChildren();
    if (!own) return;
    const add = (tag, attributes) => {
      const element = stack.appendChild(document.createElementNS(stack.namespaceURI, tag));
      Object.entries(attributes).forEach(([key, value]) => element.setAttribute(key, value));
      return element;
    };
    const heights = own.components.reduce((sum, curve) => sum + most(curve) - least(curve), 0);
    const scale = (parts.bottom - top - parts.row * own.visible.length) / (heights || 1);
    const x = (i) => (right - (i / (parts.bins - 1)) * (right - left)).toFixed(1);
    let floor = top - parts.row / 2;
    own.components.forEach((curve, i) => {
      const n = own.visible[i], colour = parts.colours[n % parts.colours.length];
      const zero = floor + parts.row + most(curve) * scale;
      floor = zero - least(curve) * scale;
      const points = curve.map((v, at) => `${x(at)} ${(zero - v * scale).toFixed(1)}`);
      add("path", { class: "curve", stroke: colour, d: "M" + points.join("L") });
      add("text", { class: "y", x: left - 5, y: zero.toFixed(1), style: `fill:${colour}` }).textContent = parts.names[n];
    });
    const undrawn = parts.names.filter((_, n) => !own.visible.includes(n));
    find(".undrawn").textContent = undrawn.length ? parts.undrawn.split("{}").join(undrawn.join(", ")) : "";
  }

  function drawRow(body, n, index) {
    const line = body.insertRow();
    const at = index * fit.names.length + n, name = fit.names[n], reason = fit.reasons[flags[at]];
    if (reason) line.className = "flagged";
    line.appendChild(document.createElement("th")).textContent = name;
    for (const value of numbers.subarray(at * fit.columns, (at + 1) * fit.columns)) {
      const cell = line.insertCell();
      if (!Number.isFinite(value)) cell.textContent = "–";
      else (reason ? cell.appendChild(document.createElement("s")) : cell).textContent = label(value, 4);
    }
    Object.assign(line.insertCell(), { className: "words flag", textContent: reason });
    const note = new Map(Object.entries(fit.notes)).get(name);
    if (!note) return;
    const under = body.insertRow();
    under.insertCell();
    Object.assign(under.insertCell(), { className: "words note", colSpan: fit.columns + 1, textContent: `${name} is ${note}` });
  }

  function drawNumbers(index) {
    root.querySelectorAll(".figures dd").forEach((cell, i) => {
      const value = overall[i][index];
      cell.textContent = Number.isFinite(value) ? label(value, 4) : (typeof value === "string" && value) || "–";
    });
    root.querySelectorAll(".values tbody").forEach((body, group) => {
      body.replaceChildren();
      if (index >= 0) fit.groups[group].forEach((n) => drawRow(body, n, index));
    });
  }

  function draw() {
    const plane = Number(find("[name=plane]").value), part = find("[name=part]").value;
    const map = find("[name=map]").selectedIndex;
    const flat = [data.planes[plane], row, column].reduce((sum, v, i) => sum + v * data.strides[i], data.origin);
    const place = voxels.indexOf(flat);
    const index = place < 0 ? -1 : find("[name=frame]").selectedIndex * voxels.length + place;
    const own = partsOf(index), parted = own && part === "fit";
    const lines = parted ? own.lines : index < 0 ? [] : curves(index, part);
    drawCurves(lines, parted ? 0 : data.offset, parted ? 1 / (parts.bins - 1) : data.step);
    if (parts) {
      find(".shifts").innerHTML = parted ? parts.shifts : shifts;
      drawStack(own);
    }
    if (fit) drawNumbers(index);
    find(".voxels").setAttribute("href", data.maps[map][plane]);
    find(".map figcaption").textContent = find("[name=map]").selectedOptions[0].textContent;
    root.querySelectorAll(".scale").forEach((scale, i) => (scale.hidden = i !== map));
    if (data.unders[plane]) find(".under").setAttribute("href", data.unders[plane]);
    if (find(".under")) find(".under").style.display = data.unders[plane] ? "" : "none";
    find(".cursor").setAttribute("x", column);
    find(".cursor").setAttribute("y", row);
    find("output").textContent = data.planes[plane];
    const [, ny, nz] = data.shape;
    const voxel = [Math.floor(flat / (ny * nz)), Math.floor(flat / nz) % ny, flat % nz];
    const position = data.affine.map((line, axis) => {
      const mm = voxel.reduce((sum, v, i) => sum + v * line[i], line[3]);
      return `${(mm < 0 ? "RAI" : "LPS")[axis]} ${Math.abs(mm).toFixed(1)}`;
    });
    const shown = index < 0 ? "not held in this page" : part === "fit" && lines.length < 3 ? "real, not fitted" : part;
    find(".spectrum figcaption").textContent = `Voxel (${voxel.join(", ")}) at ${position.join(", ")} mm, ${shown}`;
  }

  find(".section").addEventListener("click", (event) => {
    const box = find(".ground").getBoundingClientRect();
    column = clamp(((event.clientX - box.left) / box.width) * columns, columns);
    row = clamp(((event.clientY - box.top) / box.height) * rows, rows);
    draw();
  });
  find(".map").addEventListener("keydown", (event) => {
    const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
    if (!move) return;
    event.preventDefault();
    row = clamp(row + move[0], rows);
    column = clamp(column + move[1], columns);
    draw();
  });
  root.addEventListener("input", draw);
  find(".controls").hidden = false;
  draw();
})();
