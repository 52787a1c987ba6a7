// One plane of the board as a radiologist sees it: the patient's right on the left, or the face to the left.

import {clamp} from './board.js';
import {colourOf, contextOf, element, rgbOf} from './dom.js';
import {section} from './section.js';

// The board's axes that run across, down or up, and through the screen.
export const PLANES = [
  {name: 'Transverse', x: 0, y: 1, z: 2, down: 1},
  {name: 'Coronal', x: 0, y: 2, z: 1, down: -1},
  {name: 'Sagittal', x: 1, y: 2, z: 0, down: -1},
];
const FILL = 0.1, DRAWN_FILL = 0.3;  // the opacity of automatic labels, and of others
const SLAB = '#ffe14d';
const FACE_ON = 0.8;  // the cosine between the slab's normal and the view's
const MAX_ZOOM = 8;

export class View {
  /** `scene` has what all views show: board, slab, gain, showsLabels. */
  constructor(plane, scene) {
    Object.assign(this, {plane, scene, zoom: 1, pan: [0, 0], corners: [], pointer: null});
    this.canvas = element('canvas', {id: plane.name.toLowerCase(), ariaLabel: `${plane.name} view`});
    this.button = element('button', {title: 'Enlarge this view'}, plane.name);
    this.slider = element('input', {type: 'range', min: 0, ariaLabel: `${plane.name} slice`});
    this.element = element('div', {className: 'view'}, this.canvas, this.button, this.slider);
    this.slice = document.createElement('canvas');
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
  }

  /** Pixels for each voxel, across and down, and the voxel in the middle of the canvas. */
  get #frame() {
    const {board} = this.scene, {x, y, down} = this.plane, {clientWidth: width, clientHeight: height} = this.canvas;
    const [sx, sy] = [board.spacing_mm[x], board.spacing_mm[y]];
    const perMm = this.zoom * Math.min((width - 8) / (sx * board.shape[x]), (height - 8) / (sy * board.shape[y]));
    const middle = [x, y].map((axis, n) => (board.shape[axis] - 1) / 2 + this.pan[n]);
    return {perMm, scale: [perMm * sx, perMm * sy * down], middle, centre: [width / 2, height / 2]};
  }

  toScreen(point) {
    const {scale, middle, centre} = this.#frame;
    return point.map((index, n) => centre[n] + (index - middle[n]) * scale[n]);
  }

  /** The point [x, y] of the plane under a pointer event. */
  pointOf(event) {
    const {scale, middle, centre} = this.#frame, box = this.canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top].map((at, n) => middle[n] + (at - centre[n]) / scale[n]);
  }

  /** A point of the plane as the board's three indices. */
  inBoard([x, y]) {
    const point = [...this.scene.board.cursor];
    [point[this.plane.x], point[this.plane.y]] = [x, y];
    return point;
  }

  voxelAt(point) {
    return this.inBoard(point).map((index, axis) => clamp(Math.round(index), this.scene.board.shape[axis]));
  }

  /** What is under the pointer stays there. */
  zoomAt(event, factor) {
    const before = this.pointOf(event);
    this.zoom = Math.max(1, Math.min(MAX_ZOOM, this.zoom * factor));
    this.drag(before, event);
  }

  /** Brings a point of a zoomed view under the pointer. */
  drag(point, event) {
    const under = this.pointOf(event);
    this.pan = this.pan.map((offset, n) => (this.zoom === 1 ? 0 : offset + point[n] - under[n]));
  }

  redraw() {
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      if (this.scene.board && this.canvas.clientWidth) this.#draw();
    });
  }

  #draw() {
    const {board, slab, showsLabels} = this.scene, context = contextOf(this.canvas);
    this.slider.max = board.shape[this.plane.z] - 1;
    this.slider.value = board.cursor[this.plane.z];
    this.#drawPicture(context);
    if (slab) this.#drawSlab(context, slab);
    if (showsLabels) this.#drawOutlines(context);
    this.#drawCrosshair(context);
    this.#drawPen(context);
    this.#drawSides(context);
  }

  /** The slice's size, and a function from [x, y] to the voxel's offset. */
  get #layout() {
    const {shape, strides, cursor} = this.scene.board, {x, y, z} = this.plane;
    const first = cursor[z] * strides[z];
    return [shape[x], shape[y], (i, j) => first + i * strides[x] + j * strides[y]];
  }

  #drawPicture(context) {
    const {board, gain, showsLabels} = this.scene, [width, height, offset] = this.#layout;
    const image = new ImageData(width, height);
    const tints = [null, ...board.labels.map(label => [rgbOf(label.value), label.automatic ? FILL : DRAWN_FILL])];
    for (let j = 0, at = 0; j < height; j++) {
      for (let i = 0; i < width; i++, at += 4) {
        const voxel = offset(i, j), grey = Math.min(255, board.picture[voxel] * gain);
        const tint = showsLabels && tints[board.drawn[voxel]];
        for (let c = 0; c < 3; c++) image.data[at + c] = tint ? grey + (tint[0][c] - grey) * tint[1] : grey;
        image.data[at + 3] = 255;
      }
    }
    Object.assign(this.slice, {width, height}).getContext('2d').putImageData(image, 0, 0);
    context.save();
    context.translate(...this.toScreen([-0.5, -0.5]));
    context.scale(...this.#frame.scale);
    context.drawImage(this.slice, 0, 0);
    context.restore();
  }

  /** Along the faces of the voxels, in the later label's colour. The brain keeps its own against the scalp. */
  #drawOutlines(context) {
    const {board} = this.scene, [width, height, offset] = this.#layout;
    const [sx, sy] = this.#frame.scale, [left, top] = this.toScreen([-0.5, -0.5]);
    const at = (i, j) => (i < 0 || j < 0 || i >= width || j >= height ? 0 : board.drawn[offset(i, j)]);
    const paths = board.labels.map(() => new Path2D());
    const face = (a, b, i, j, di, dj) => {
      if (a === b) return;
      const later = Math.max(a, b), path = paths[(board.labels[later - 1].automatic && Math.min(a, b) || later) - 1];
      path.moveTo(left + i * sx, top + j * sy);
      path.lineTo(left + (i + di) * sx, top + (j + dj) * sy);
    };
    for (let j = 0; j <= height; j++) {
      for (let i = 0; i <= width; i++) {
        face(at(i, j), at(i - 1, j), i, j, 0, 1);
        face(at(i, j), at(i, j - 1), i, j, 1, 0);
      }
    }
    paths.forEach((path, n) => {
      context.strokeStyle = colourOf(board.labels[n].value);
      context.stroke(path);
    });
  }

  /** Solid where it cuts this slice. Seen face on, its whole grid is there too, dashed. */
  #drawSlab(context, slab) {
    const {board} = this.scene, {z} = this.plane;
    const draw = (box, outlineColour) => {
      const {outline, lines} = section(box, point => board.toPatient(this.inBoard(point)));
      this.#stroke(context, lines, `${SLAB}48`);
      this.#stroke(context, [[...outline, ...outline.slice(0, 1)]], outlineColour);
    };
    const cosine = slab.axes[2].reduce((sum, value, n) => sum + value * board.affine[n][z], 0) / board.spacing_mm[z];
    if (Math.abs(cosine) > FACE_ON) {
      context.setLineDash([2, 4]);
      draw({...slab, matrix: [...slab.matrix.slice(0, 2), 1], fov_mm: [...slab.fov_mm.slice(0, 2), 1e4]}, `${SLAB}a0`);
      context.setLineDash([]);
    }
    draw(slab, SLAB);
  }

  #drawCrosshair(context) {
    const {cursor} = this.scene.board, [x, y] = this.toScreen([cursor[this.plane.x], cursor[this.plane.y]]);
    context.fillStyle = '#7bffb0';
    for (const from of [-14, 5]) {
      context.fillRect(x + from, y - 0.5, 9, 1);
      context.fillRect(x - 0.5, y + from, 1, 9);
    }
  }

  #drawPen(context) {
    const {brushMm} = this.scene;
    if (this.corners.length) this.#stroke(context, [[...this.corners, this.pointer ?? this.corners[0]]], 'white');
    context.fillStyle = context.strokeStyle = 'white';
    for (const corner of this.corners) context.fillRect(...this.toScreen(corner).map(at => at - 2), 4, 4);
    if (!(brushMm && this.pointer)) return;
    context.beginPath();
    context.arc(...this.toScreen(this.pointer), Math.max(0, brushMm / 2 * this.#frame.perMm), 0, 2 * Math.PI);
    context.stroke();
  }

  #drawSides(context) {
    const {sides} = this.scene.board, {x, y, down} = this.plane, {clientWidth: width, clientHeight: height} = this.canvas;
    const [top, bottom] = down > 0 ? sides[y] : [...sides[y]].reverse(), [left, right] = sides[x];
    Object.assign(context, {
      font: 'bold 14px system-ui, sans-serif', textBaseline: 'middle', fillStyle: 'white', strokeStyle: 'black', lineWidth: 3,
    });
    for (const [text, align, ...place] of [
      [left, 'left', 5, height / 2], [right, 'right', width - 5, height / 2],
      [top, 'center', width / 2, 11], [bottom, 'center', width / 2, height - 9],
    ]) {
      context.textAlign = align;
      context.strokeText(text, ...place);
      context.fillText(text, ...place);
    }
    this.canvas.ariaLabel = `${this.plane.name} view: ${left} on the left, ${right} on the right, ${top} at the top`;
  }

  #stroke(context, polylines, colour) {
    context.strokeStyle = colour;
    context.beginPath();
    for (const points of polylines) {
      points.forEach((point, n) => context[n ? 'lineTo' : 'moveTo'](...this.toScreen(point)));
    }
    context.stroke();
  }
}
