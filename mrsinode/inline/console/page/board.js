// An image and the labels drawn on it. Its axes run to the patient's left, back and head (see board.py).
// A point is three indices, with whole numbers at the voxels' centres.

const MAX_UNDO = 100;
const THIN = 12;  // slices
const applied = (affine, [x, y, z]) => affine.slice(0, 3).map(row => row[0] * x + row[1] * y + row[2] * z + row[3]);

export class Board {
  /** From the node's answer to `opening`. */
  constructor(opening, bytes) {
    const end = bytes.indexOf(10);
    const about = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
    const size = about.shape.reduce((a, b) => a * b);
    const part = n => bytes.subarray(end + 1 + n * size, end + 1 + (n + 1) * size);
    Object.assign(this, about, {opening, picture: part(0), drawn: part(1), under: part(2)});
    this.strides = [1, about.shape[0], about.shape[0] * about.shape[1]];
    this.cursor = about.shape.map(n => n >> 1);
    this.history = [];  // for each stroke, the voxels that it changed and what they held
    this.start = this.snapshot();  // what the operator's changes are counted from
  }

  snapshot() {
    return {drawn: this.drawn.slice(), names: this.labels.map(label => label.name)};
  }

  /** The axis across a scout's few slices, or -1 for a volume. */
  get thinAxis() {
    const fewest = Math.min(...this.shape);
    return fewest < THIN ? this.shape.indexOf(fewest) : -1;
  }

  toPatient(point) {
    return applied(this.affine, point);
  }

  /** Puts the cursor on the voxel nearest to a point in LPS. */
  moveTo(mm) {
    this.cursor = applied(this.inverse, mm).map((index, axis) => clamp(Math.round(index), this.shape[axis]));
  }

  /** Whether it has room for all that was changed on another board. */
  holds(other) {
    return other.#changedCorners.every(corner => (
      applied(this.inverse, other.toPatient(corner)).every((index, axis) => index >= -0.5 && index <= this.shape[axis] - 0.5)
    ));
  }

  /** Repeats another board's changes here, as one stroke. Returns the place here of each of its labels. */
  takeOver(other) {
    const own = this.start.names, corners = other.#changedCorners;
    const places = [0, ...other.labels.map((label, n) => {
      const place = own.indexOf(other.start.names[n] ?? label.name) + 1 || this.addLabel('');
      Object.assign(this.labels[place - 1], {name: label.name}, label.automatic && {automatic: true});
      return place;
    })];
    this.beginStroke();
    const here = corners.map(corner => applied(this.inverse, other.toPatient(corner)));
    const [xs, ys, zs] = this.shape.map((_, axis) => {
      const values = here.map(point => point[axis]), margin = Math.max(...other.spacing_mm) / this.spacing_mm[axis];
      return this.#range(axis, Math.min(...values) - margin, Math.max(...values) + margin);
    });
    const toOther = other.inverse.map(row => [0, 1, 2, 3].map(n => row.reduce((sum, value, k) => sum + value * this.affine[k][n], 0)));
    for (const z of zs) {
      for (const y of ys) {
        for (const x of xs) {
          const from = other.#offset(applied(toOther, [x, y, z]));
          if (other.drawn[from] !== other.start.drawn[from]) this.#mark(this.#offset([x, y, z]), {index: places[other.drawn[from]]});
        }
      }
    }
    return places;
  }

  /** Of the voxel nearest to a point, or -1 outside. */
  #offset(point) {
    let offset = 0;
    for (let axis = 0; axis < 3; axis++) {
      const index = Math.round(point[axis]);
      if (index < 0 || index >= this.shape[axis]) return -1;
      offset += index * this.strides[axis];
    }
    return offset;
  }

  /** Of the box about the changed voxels, if there are any. */
  get #changedCorners() {
    const {drawn, start, shape, strides} = this, low = [...shape], high = [-1, -1, -1];
    for (let voxel = 0; voxel < drawn.length; voxel++) {
      for (let axis = 0; axis < 3 && drawn[voxel] !== start.drawn[voxel]; axis++) {
        const index = Math.floor(voxel / strides[axis]) % shape[axis];
        low[axis] = Math.min(low[axis], index);
        high[axis] = Math.max(high[axis], index);
      }
    }
    return high[0] < 0 ? [] : Array.from({length: 8}, (_, n) => [0, 1, 2].map(axis => (n >> axis & 1 ? high : low)[axis]));
  }

  labelAt(voxel) {
    return this.labels[this.drawn[this.#offset(voxel)] - 1];
  }

  addLabel(name) {
    const value = this.labels.reduce((most, label) => Math.max(most, label.value), 0) + 1;
    return this.labels.push({value, name, automatic: false});
  }

  beginStroke() {
    if (this.history.at(-1)?.voxels.length !== 0) this.history.push({voxels: [], held: []});
    if (this.history.length > MAX_UNDO) this.history.shift();
  }

  /** A line of a round brush between two points [x, y] of a plane. */
  brush(plane, pen, from, to) {
    const [sx, sy] = [plane.x, plane.y].map(axis => this.spacing_mm[axis]);
    const radius = Math.max(pen.sizeMm / 2, Math.hypot(sx, sy) / 2);
    const dx = (to[0] - from[0]) * sx, dy = (to[1] - from[1]) * sy, squared = dx * dx + dy * dy || 1;
    this.#fill(plane, pen, [from, to], [radius / sx, radius / sy], (x, y) => {
      const px = (x - from[0]) * sx, py = (y - from[1]) * sy;
      const along = Math.max(0, Math.min(1, (px * dx + py * dy) / squared));
      return Math.hypot(px - along * dx, py - along * dy) <= radius;
    });
  }

  /** The voxels whose centres lie inside, by the even-odd rule. */
  polygon(plane, pen, corners) {
    this.#fill(plane, pen, corners, [0, 0], (x, y) => corners.reduce((isInside, [ax, ay], n) => {
      const [bx, by] = corners.at(n - 1);
      return isInside !== ((ay > y) !== (by > y) && x < ax + (y - ay) / (by - ay) * (bx - ax));
    }, false));
  }

  /** Removes a label everywhere. */
  clear(index) {
    this.beginStroke();
    for (let voxel = this.drawn.indexOf(index); voxel >= 0; voxel = this.drawn.indexOf(index, voxel + 1)) {
      this.#mark(voxel, {index, erases: true});
    }
  }

  /** Whether the latest stroke changed anything. */
  get hasMarked() {
    return this.history.at(-1)?.voxels.length > 0;
  }

  get canUndo() {
    return this.history.some(stroke => stroke.voxels.length);
  }

  undo() {
    let stroke;
    do stroke = this.history.pop(); while (stroke && !stroke.voxels.length);
    stroke?.voxels.forEach((voxel, n) => { this.drawn[voxel] = stroke.held[n]; });
  }

  /** As `Drawing` of board.py takes it. */
  async drawing() {
    const labels = structuredClone(this.labels);
    const deflated = new Blob([this.drawn]).stream().pipeThrough(new CompressionStream('deflate'));
    const bytes = new Uint8Array(await new Response(deflated).arrayBuffer());
    let text = '';
    for (let at = 0; at < bytes.length; at += 8192) text += String.fromCharCode(...bytes.subarray(at, at + 8192));
    return {anatomy: this.opening.anatomy, labels, voxels: btoa(text)};
  }

  /** Marks what `isInside` the box about `points`, in every slice whose centre is within the pen's depth. */
  #fill(plane, pen, points, margins, isInside) {
    const [xs, ys] = [plane.x, plane.y].map((axis, n) => {
      const values = points.map(point => point[n]);
      return this.#range(axis, Math.min(...values) - margins[n], Math.max(...values) + margins[n]);
    });
    const slice = this.cursor[plane.z], reach = pen.depthMm / 2 / this.spacing_mm[plane.z];
    const zs = this.#range(plane.z, slice - reach, slice + reach), {strides} = this;
    for (const y of ys) {
      for (const x of xs.filter(x => isInside(x, y))) {
        for (const z of zs) this.#mark(x * strides[plane.x] + y * strides[plane.y] + z * strides[plane.z], pen);
      }
    }
  }

  #range(axis, low, high) {
    const first = Math.max(0, Math.ceil(low)), last = Math.min(this.shape[axis] - 1, Math.floor(high));
    return Array.from({length: Math.max(0, last - first + 1)}, (_, n) => first + n);
  }

  /** Erasing takes only the pen's own label, and uncovers the proposal. */
  #mark(voxel, {index, erases}) {
    const held = this.drawn[voxel], under = this.under[voxel];
    const value = !erases ? index : held !== index ? held : under === index ? 0 : under;
    if (value === held) return;
    const stroke = this.history.at(-1);
    stroke.voxels.push(voxel);
    stroke.held.push(held);
    this.drawn[voxel] = value;
  }
}

export const clamp = (index, size) => Math.max(0, Math.min(size - 1, index));
