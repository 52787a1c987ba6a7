(() => {
  const root = document.getElementById("browser");
  const find = (selector) => root.querySelector(selector);
  const data = JSON.parse(document.getElementById("voxel-data").textContent);
  const unpack = (text, Type) => {
    const raw = atob(text), bytes = new Uint8Array(raw.length);
    for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
    return new Type(bytes.buffer);
  };
  const samples = unpack(data.samples, data.size === 2 ? Int16Array : Int8Array);
  const units = unpack(data.units, Float32Array), voxels = unpack(data.voxels, Int32Array);
  const [left, right, top, bottom] = data.box;
  const clamp = (i, list) => Math.max(0, Math.min(list.length - 1, i));
  const nearest = (list, at) => list.reduce((best, v, i) => (Math.abs(v - at) < Math.abs(list[best] - at) ? i : best), 0);
  const label = (v) => (v && (Math.abs(v) < 1e-3 || Math.abs(v) >= 1e6) ? Number(v.toPrecision(3)).toExponential() : Number(v.toPrecision(6)));
  let row = data.rows.indexOf(data.start[1]), column = data.columns.indexOf(data.start[2]);
  find("[name=plane]").value = data.planes.indexOf(data.start[0]);

  function drawSpectrum(index, real) {
    const values = Array.from({ length: data.points }, (_, i) => {
      const at = 2 * (index * data.points + i);
      return units[index] * (real ? samples[at] : Math.hypot(samples[at], samples[at + 1]));
    });
    let low = values.reduce((a, b) => Math.min(a, b), 0), high = values.reduce((a, b) => Math.max(a, b), 0);
    const pad = 0.05 * (high - low) || 1;
    low -= pad;
    high += pad;
    const x = (i) => (right - (i / Math.max(data.points - 1, 1)) * (right - left)).toFixed(1);
    const y = (v) => (bottom - ((v - low) / (high - low)) * (bottom - top)).toFixed(1);
    find(".curve").setAttribute("d", "M" + values.map((v, i) => `${x(i)} ${y(v)}`).join("L"));
    const power = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = power * [1, 2, 5, 10, 20].find((m) => 6 * m * power >= high - low);
    let levels = "";
    for (let n = Math.ceil(low / step); n * step <= high; n++) {
      levels += `<path class="rule" d="M${left - 4} ${y(n * step)}H${right}"/>`;
      levels += `<text class="y" x="${left - 7}" y="${y(n * step)}">${label(n * step)}</text>`;
    }
    find(".levels").innerHTML = levels;
  }

  function draw() {
    const plane = Number(find("[name=plane]").value), part = find("[name=part]").value;
    const place = (plane * data.rows.length + row) * data.columns.length + column;
    drawSpectrum(find("[name=frame]").selectedIndex * voxels.length + place, part === "real");
    find(".voxels").setAttribute("href", data.maps[plane]);
    if (find(".under")) {
      find(".under").setAttribute("href", data.unders[plane]);
      find(".voxels").style.opacity = find("[name=opacity]").value;
    }
    find(".cursor").setAttribute("x", data.columns[column]);
    find(".cursor").setAttribute("y", data.rows[row]);
    find("output").textContent = data.planes[plane];
    const [, ny, nz] = data.shape, flat = voxels[place];
    const voxel = [Math.floor(flat / (ny * nz)), Math.floor(flat / nz) % ny, flat % nz];
    const position = data.affine.map((line, axis) => {
      const mm = voxel.reduce((sum, v, i) => sum + v * line[i], line[3]);
      return `${(mm < 0 ? "RAI" : "LPS")[axis]} ${Math.abs(mm).toFixed(1)}`;
    });
    find(".spectrum figcaption").textContent = `Voxel (${voxel.join(", ")}) at ${position.join(", ")} mm, ${part}`;
  }

  find(".section").addEventListener("click", (event) => {
    const box = find(".ground").getBoundingClientRect(), size = find(".ground").getBBox();
    column = nearest(data.columns, ((event.clientX - box.left) / box.width) * size.width - 0.5);
    row = nearest(data.rows, ((event.clientY - box.top) / box.height) * size.height - 0.5);
    draw();
  });
  find(".map").addEventListener("keydown", (event) => {
    const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
    if (!move) return;
    event.preventDefault();
    row = clamp(row + move[0], data.rows);
    column = clamp(column + move[1], data.columns);
    draw();
  });
  root.addEventListener("input", draw);
  find(".controls").hidden = false;
  draw();
})();
