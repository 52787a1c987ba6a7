// The three views, and what the pointer and the keys do in them.

import {clamp} from './board.js';
import {$, numberIn} from './dom.js';
import {PLANES, View} from './view.js';

const KEYS = {v: 'look', b: 'brush', p: 'polygon', e: 'erase'};
const SLICE_KEYS = {ArrowUp: 1, ArrowDown: -1};
const CLOSING_PX = 7;  // a click this near the first corner closes a polygon
const WHEEL_STEP = 40;

/** Sends `drawn` when a stroke ends, and `moved` when the crosshair does. */
export class Tools extends EventTarget {
  board = null;
  slab = null;
  label = 0;  // the place in the board's labels of the one that is drawn, counted from 1

  constructor() {
    super();
    this.views = PLANES.map(plane => new View(plane, this));
    $('views').append(...this.views.map(view => this.#listen(view)));
    this.buttons = [...$('tools').querySelectorAll('[data-tool]')];
    for (const button of this.buttons) button.onclick = () => this.take(button.dataset.tool);
    $('brightness').oninput = $('overlay').onchange = () => this.redraw();
    for (const input of [$('size'), $('depth')]) {
      input.oninput = () => input.setCustomValidity(numberIn(input) >= 0 ? '' : 'Give a length in millimetres, such as 12.5.');
    }
    $('undo').onclick = () => this.undo();
    document.addEventListener('keydown', event => this.#onKey(event));
    this.take('look');
  }

  get gain() { return 2 ** Number($('brightness').value); }
  get showsLabels() { return $('overlay').checked; }
  get isMidStroke() { return Boolean(this.stroke?.last) || this.views.some(view => view.corners.length); }
  get brushMm() { return ['brush', 'erase'].includes(this.tool) ? this.#pen.sizeMm : 0; }

  get #pen() {
    const within = (id, most) => Math.min(most, Math.max(0, numberIn($(id)) || 0));
    return {index: this.label, erases: this.tool === 'erase', sizeMm: within('size', 200), depthMm: within('depth', 999)};
  }

  /** With `isSameImage`, the views stay as they are. */
  show(board, isSameImage) {
    if (board && isSameImage) board.moveTo(this.board.toPatient(this.board.cursor));
    this.board = board;
    this.stroke = null;
    $('views').hidden = !board;
    $('position').textContent = '';
    for (const view of this.views) Object.assign(view, {corners: []}, !isSameImage && {zoom: 1, pan: [0, 0]});
    if (board && !isSameImage) {
      this.#enlarge(this.views.find(({plane}) => plane.z === board.thinAxis) ?? this.views[0]);
    }
    this.take(board && isSameImage ? this.tool : 'look');
  }

  take(tool) {
    this.tool = tool;
    for (const view of this.views) view.corners = [];
    for (const button of this.buttons) button.ariaPressed = String(button.dataset.tool === tool);
    if (tool !== 'look') $('overlay').checked = true;
    this.redraw();
    this.dispatchEvent(new Event('taken'));
  }

  redraw() {
    $('undo').disabled = !this.board?.canUndo;
    for (const button of this.buttons) button.disabled = !this.board;
    for (const view of this.views) view.redraw();
  }

  undo() {
    const open = this.views.find(view => view.corners.length);
    if (open) {
      open.corners.pop();
      open.redraw();
    } else if (this.board?.canUndo && !this.stroke) {
      this.board.undo();
      this.#announce('drawn');
    }
  }

  moveTo(mm) {
    this.board.moveTo(mm);
    this.#announce('moved');
  }

  #announce(what) {
    this.redraw();
    this.dispatchEvent(new Event(what));
  }

  #enlarge(large) {
    for (const view of this.views) view.element.classList.toggle('large', view === large);
  }

  #listen(view) {
    const {canvas} = view;
    view.button.onclick = () => this.#enlarge(view);
    view.slider.oninput = () => this.#goToSlice(view, Number(view.slider.value));
    canvas.oncontextmenu = event => event.preventDefault();
    canvas.onpointerdown = event => this.#onDown(view, event);
    canvas.onpointermove = event => this.#onMove(view, event);
    canvas.onpointerup = canvas.onpointercancel = () => this.#onUp();
    canvas.ondblclick = () => this.#close(view);
    canvas.onpointerleave = () => {
      view.pointer = null;
      view.redraw();
    };
    canvas.addEventListener('wheel', event => this.#onWheel(view, event), {passive: false});
    return view.element;
  }

  #onDown(view, event) {
    const point = view.pointOf(event);
    view.canvas.setPointerCapture(event.pointerId);
    document.activeElement?.blur();
    if (event.button === 1 || event.shiftKey) {
      this.stroke = {held: point};
    } else if (this.tool === 'look' || event.button !== 0 || !this.label) {
      this.stroke = {looks: true};
    } else if (!($('depth').reportValidity() && (this.tool === 'polygon' || $('size').reportValidity()))) {
      event.preventDefault();  // which leaves the focus, and the browser's message, at the field
    } else if (this.tool === 'polygon') {
      this.#addCorner(view, point);
    } else {
      this.board.beginStroke();
      this.stroke = {last: point};
    }
    this.#onMove(view, event);
  }

  #onMove(view, event) {
    if (this.stroke?.held) view.drag(this.stroke.held, event);
    const point = view.pointer = view.pointOf(event);
    this.#tellPosition(view, point);
    if (this.stroke?.looks) {
      this.board.cursor = view.voxelAt(point);
      this.#announce('moved');
    } else if (this.stroke?.last) {
      this.board.brush(view.plane, this.#pen, this.stroke.last, point);
      this.stroke.last = point;
      this.redraw();
    } else {
      view.redraw();
    }
  }

  #onUp() {
    const hasDrawn = this.stroke?.last && this.board.hasMarked;
    this.stroke = null;
    if (hasDrawn) this.#announce('drawn');
  }

  #addCorner(view, point) {
    const [x, y] = view.toScreen(point), [firstX, firstY] = view.toScreen(view.corners[0] ?? point);
    if (view.corners.length > 2 && Math.hypot(x - firstX, y - firstY) < CLOSING_PX) return this.#close(view);
    for (const other of this.views) if (other !== view) other.corners = [];
    view.corners.push(point);
    this.redraw();
  }

  #close(view) {
    const {corners} = view;
    view.corners = [];
    if (corners.length < 3) return view.redraw();
    this.board.beginStroke();
    this.board.polygon(view.plane, this.#pen, corners);
    this.#announce('drawn');
  }

  #onWheel(view, event) {
    event.preventDefault();
    if (event.ctrlKey || event.metaKey) {
      view.zoomAt(event, 1.25 ** -Math.sign(event.deltaY));
      return view.redraw();
    }
    this.wheeled = (this.wheeled ?? 0) + event.deltaY * (event.deltaMode ? WHEEL_STEP : 1);
    if (Math.abs(this.wheeled) < WHEEL_STEP) return;
    this.#goToSlice(view, this.board.cursor[view.plane.z] - Math.sign(this.wheeled));
    this.wheeled = 0;
  }

  #goToSlice(view, slice) {
    this.board.cursor[view.plane.z] = clamp(slice, this.board.shape[view.plane.z]);
    if (view.pointer) this.#tellPosition(view, view.pointer);
    this.#announce('moved');
  }

  #onKey(event) {
    if (event.target.matches('input:not([type=radio], [type=checkbox], [type=range]), select')) {
      if (['Enter', 'Escape'].includes(event.key) && !event.isComposing && event.target.matches('input')) event.target.blur();
      return;
    }
    if (!this.board) return;
    const key = event.key.toLowerCase(), isChord = event.ctrlKey || event.metaKey || event.altKey;
    const open = this.views.find(view => view.corners.length);
    const large = !event.target.matches('input') && this.views.find(view => view.element.classList.contains('large'));
    const under = this.views.find(view => view.pointer) ?? large;
    if (key === 'z' && isChord && !event.shiftKey) this.undo();
    else if (isChord) return;
    else if (key in KEYS) this.take(KEYS[key]);
    else if (key === 'm') $('overlay').click();
    else if (key === 'enter' && open) this.#close(open);
    else if (key === 'escape') this.take(this.tool);
    else if (event.key in SLICE_KEYS && under) this.#goToSlice(under, this.board.cursor[under.plane.z] + SLICE_KEYS[event.key]);
    else return;
    event.preventDefault();
  }

  #tellPosition(view, point) {
    const mm = this.board.toPatient(view.inBoard(point));
    const place = mm.map((value, n) => `${['RL', 'AP', 'FH'][n][Number(value >= 0)]} ${Math.abs(value).toFixed(1)}`);
    const hint = this.tool === 'erase' && !this.label && 'Choose the label to erase';
    $('position').textContent = [`${place.join('  ')} mm`, this.board.labelAt(view.voxelAt(point))?.name, hint].filter(Boolean).join(' · ');
  }
}
