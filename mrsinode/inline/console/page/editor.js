// The mask in hand: which image and mask are open, its labels, and approving it.

import {latest, post, postForBytes} from './api.js';
import {Board} from './board.js';
import {$, clock, element, note, offer, render, say, swatch} from './dom.js';
import {Tools} from './tools.js';

const MAX_LABELS = 255, MAX_NAME = 64;
const SOURCES = {
  approved: 'the approved mask', received: 'the received mask', stream: 'the mask of an earlier scan',
  file: 'the mask file', automatic: 'the automatic mask',
};

/** Sends `changed` when the board or what is drawn on it does, and `moved` with the crosshair. */
export class Editor extends EventTarget {
  examination = null;
  chosen = {};  // the anatomy and the start that the operator has asked for
  edits = 0;  // since the board was opened or approved

  constructor(refresh) {
    super();
    this.refresh = refresh;
    this.tools = new Tools();
    this.open = latest(() => this.#open());
    this.tools.addEventListener('drawn', () => this.#edited());
    this.tools.addEventListener('moved', () => this.dispatchEvent(new Event('moved')));
    this.tools.addEventListener('taken', () => this.#needLabel());
    $('add-label').onclick = () => this.#addLabel();
    $('approve').onclick = () => this.#approve();
    $('discard').onclick = () => this.#reopen({});
    $('anatomy').onchange = () => this.#reopen({anatomy: $('anatomy').value});
    $('start').onchange = () => this.#reopen({start: $('start').value});
    window.addEventListener('beforeunload', event => this.isChanged && event.preventDefault());
    this.#take(null);
  }

  get board() { return this.tools.board; }
  get isChanged() { return this.edits > 0; }
  get #isInUse() { return this.isChanged || Boolean(this.tools.stroke?.last) || this.tools.views.some(view => view.corners.length); }
  get label() { return this.board?.labels[this.tools.label - 1]; }

  crosshairMm() {
    return this.board?.toPatient(this.board.cursor);
  }

  mayDiscard() {
    return !this.isChanged || confirm('The drawing is not approved. Discard it?');
  }

  update(examination) {
    if (examination?.name !== this.examination?.name) {
      this.chosen = {};
      this.#take(null);
    }
    this.examination = examination;
    if (!this.#isInUse && !this.isApproving) this.open();
    this.#show();
  }

  /** The anatomy to show. Without one, the mask stands in. */
  get #image() {
    const {anatomies = [], mask} = this.examination ?? {};
    const wanted = this.#isInUse ? this.board.opening.anatomy : this.chosen.anatomy;
    return anatomies.find(own => own.digest === wanted) ?? anatomies[0] ?? (mask && {digest: mask.digest});
  }

  /** What a drawing can start from, as [key, text, digests], with the usual one first. */
  get #starts() {
    const mask = this.examination?.mask, proposal = this.#image?.proposal;
    return [
      mask && mask.source !== 'automatic' && ['mask', SOURCES[mask.source], {mask: mask.digest}],
      proposal && ['proposal', 'the proposal', {mask: proposal}],
      !proposal && mask?.source === 'automatic' && ['mask', SOURCES.automatic, {mask: mask.digest}],
      proposal && mask?.source === 'received' && ['both', 'both', {mask: proposal, outline: mask.digest}],
      this.#image && ['nothing', 'nothing', {}],
    ].filter(Boolean);
  }

  get #start() {
    return this.#starts.find(([key]) => key === this.chosen.start) ?? this.#starts[0];
  }

  get #wanted() {
    return this.#image ? JSON.stringify({anatomy: this.#image.digest, ...this.#start[2]}) : null;
  }

  async #open() {
    const wanted = this.#wanted, name = this.examination?.name;
    if (!wanted || wanted === this.opened || this.#isInUse) return;
    const isStillWanted = () => name === this.examination?.name && wanted === this.#wanted && !this.#isInUse;
    try {
      const opening = JSON.parse(wanted), bytes = await postForBytes(`/api/examinations/${name}/board`, opening);
      if (!isStillWanted()) return;
      this.#take(new Board(opening, bytes));
      this.opened = wanted;
    } catch (error) {
      if (!isStillWanted() || !error.status) return;
      this.#take(null);
      [this.opened, this.fault] = [wanted, error.message];
    }
    this.#show();
  }

  #take(board) {
    const isSameImage = Boolean(board) && board.opening.anatomy === this.board?.opening.anatomy;
    Object.assign(this, {edits: 0, opened: null, fault: '', base: this.examination?.mask?.digest});
    this.tools.label = (board?.labels.findLastIndex(label => !label.automatic) ?? -1) + 1;
    this.tools.show(board, isSameImage);
    this.#listLabels();
    this.dispatchEvent(new CustomEvent('changed', {detail: {isNewImage: !isSameImage}}));
  }

  #reopen(choice) {
    if (this.mayDiscard()) {
      Object.assign(this.chosen, choice);
      this.#take(null);
      this.open();
    }
    this.#show();
  }

  #edited() {
    this.edits += 1;
    this.fault = '';
    this.chosen.anatomy = this.board.opening.anatomy;
    this.#show();
    this.dispatchEvent(new CustomEvent('changed', {detail: {}}));
  }

  /** Somebody who takes the brush with no label chosen means to mark something new. */
  #needLabel() {
    if (!this.board || this.tools.label || !['brush', 'polygon'].includes(this.tools.tool)) return;
    this.tools.label = this.board.addLabel(this.#freeName());
    this.#listLabels();
  }

  #freeName() {
    const isTaken = name => this.board.labels.some(label => label.name.toLowerCase() === name);
    let name = 'lesion';
    for (let n = 2; isTaken(name); n++) name = `lesion ${n}`;
    return name;
  }

  #addLabel() {
    this.tools.label = this.board.addLabel(this.#freeName());
    if (this.tools.tool !== 'polygon') this.tools.take('brush');
    this.#listLabels();
    $('labels').lastChild.querySelector('[type=text]').select();
  }

  #listLabels() {
    const rows = (this.board?.labels ?? []).map((label, n) => {
      const choose = () => {
        this.tools.label = n + 1;
        radio.checked = true;
        this.dispatchEvent(new Event('chosen'));
      };
      const rename = event => {
        label.name = event.target.value;
        this.#edited();
      };
      const clear = () => {
        this.board.clear(n + 1);
        this.tools.redraw();
        this.#edited();
      };
      const radio = element('input', {
        type: 'radio', name: 'label', checked: n + 1 === this.tools.label, onchange: choose, ariaLabel: `Draw label ${label.value}`,
      });
      return element(
        'li', {}, radio, swatch(label.value),
        element('input', {type: 'text', value: label.name, maxLength: MAX_NAME, onfocus: choose, oninput: rename, ariaLabel: `Name of label ${label.value}`}),
        label.automatic && element('small', {className: 'quiet'}, 'automatic'),
        element('button', {onclick: clear, title: 'Erase this label everywhere'}, 'Clear'),
      );
    });
    $('labels').replaceChildren(...rows);
    $('add-label').disabled = !this.board || this.board.labels.length >= MAX_LABELS;
    this.dispatchEvent(new Event('chosen'));
  }

  async #approve() {
    const {board, edits} = this, {name} = this.examination;
    if (this.#isOvertaken && !confirm('Another mask has come since this drawing began. Replace it?')) return;
    this.isApproving = true;
    this.#show();
    try {
      const {mask} = await post(`/api/examinations/${name}/approve`, await board.drawing());
      if (board === this.board) {
        this.edits -= edits;
        this.chosen = {anatomy: board.opening.anatomy};
        Object.assign(this, {base: mask, fault: '', opened: JSON.stringify({anatomy: board.opening.anatomy, mask})});
        await this.refresh();
      }
    } catch (error) {
      if (board === this.board) this.fault = error.message;
    }
    this.isApproving = false;
    this.#show();
  }

  get #isOvertaken() {
    const mask = this.examination?.mask;
    return this.isChanged && Boolean(mask) && mask.source !== 'automatic' && mask.digest !== this.base;
  }

  get #isApproved() {
    const mask = this.examination?.mask;
    return !this.isChanged && mask?.source === 'approved' && JSON.parse(this.opened ?? '{}').mask === mask.digest;
  }

  #show() {
    const {anatomies = [], problems = [], mask} = this.examination ?? {}, image = this.#image;
    offer($('anatomy'), anatomies.map(own => [own.digest, `${own.name} (${own.shape.join('×')})`]), image?.digest);
    offer($('start'), this.#starts.map(([key, text]) => [key, text.replace(/^the /, '')]), this.#start?.[0]);
    const notes = [
      ['quiet', image?.pending && 'Proposing a mask…'],
      ['warn', image?.refusal && `No mask is proposed. ${image.refusal}`],
      ['warn', image && !anatomies.length && 'The examination has no images, so this shows its mask alone.'],
      ...[mask?.note, ...problems, ...this.board?.notes ?? []].map(text => ['warn', text]),
    ].filter(([, text]) => text);
    render($('image-notes'), notes, () => notes.map(own => note(...own)));
    $('no-image').textContent = this.board || this.fault ? '' : image ? 'Opening the image…' : this.#whyNoImage;
    $('approve').disabled = !this.board || this.isApproving || this.#isApproved;
    $('discard').disabled = !this.isChanged || this.isApproving;
    say($('mask-state'), ...this.#state);
  }

  get #whyNoImage() {
    if (this.examination && !this.examination.has_record) return 'These scans state no frame of reference or study, so they have no images.';
    return 'No images yet. Send a T1 volume or a scout to the node\'s DICOM port, or in the MRD stream.';
  }

  get #state() {
    const mask = this.examination?.mask;
    if (this.fault) return ['fault', this.fault];
    if (this.isApproving) return ['quiet', 'Saving…'];
    if (!this.board) return [];
    if (this.#isOvertaken) return ['warn', 'Another mask has come since this drawing began. Discard the changes to see it.'];
    if (this.#isApproved) return ['good', `Approved at ${clock(mask.time)}. Scans use it from now on.`];
    const inUse = mask ? `Scans use ${SOURCES[mask.source]}${this.isChanged ? ', without these changes' : ''}.` : 'Scans use none of this yet.';
    return ['warn', `Not approved. ${inUse}`];
  }
}
