// The mask in hand: which image and mask are open, its labels, and approving it.

import {isPassing, latest, post, postForBytes} from './api.js';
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
  unfit = new Set();  // the images that had no room for this drawing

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
  get isInUse() { return this.isChanged || this.tools.isMidStroke; }
  get isApproving() { return Boolean(this.board) && this.board === this.approving; }
  get label() { return this.board?.labels[this.tools.label - 1]; }

  crosshairMm() {
    return this.board?.toPatient(this.board.cursor);
  }

  mayDiscard() {
    return !this.isInUse || confirm('The drawing is not approved. Discard it?');
  }

  update(examination) {
    if (examination?.name !== this.examination?.name) {
      this.chosen = {};
      this.imageName = null;
      this.#take(null);
    }
    this.examination = examination;
    this.open();
    this.#show();
  }

  /** The anatomy to show. A series that grows comes again under its name. Without any, the mask stands in. */
  get #image() {
    const {anatomies = [], mask} = this.examination ?? {};
    const wanted = this.isInUse ? this.board.opening.anatomy : this.chosen.anatomy;
    const found = anatomies.find(own => own.digest === wanted)
      ?? (wanted ? anatomies.find(own => own.name === this.imageName && !this.unfit.has(own.digest)) : null);
    if (found || this.isInUse) return found ?? {digest: wanted, isGone: Boolean(this.imageName)};
    return anatomies[0] ?? (mask && {digest: mask.digest});
  }

  /** What a drawing can start from, as [key, text, digests], with the usual one first. */
  get #starts() {
    const mask = this.examination?.mask, proposal = this.#image?.proposal;
    return [
      mask && mask.source !== 'automatic' && ['mask', SOURCES[mask.source], {mask: mask.digest}],
      proposal && ['proposal', 'the proposal', {mask: proposal}],
      !proposal && mask?.source === 'automatic' && ['mask', SOURCES.automatic, {mask: mask.digest}],
      proposal && mask?.source === 'received' && !this.examination.lays_over && ['both', 'both', {mask: proposal, outline: mask.digest}],
      this.#image && ['nothing', 'nothing', {}],
    ].filter(Boolean);
  }

  get #start() {
    if (this.isInUse) {
      const {mask, outline} = JSON.parse(this.opened);
      return this.#starts.find(([, , own]) => own.mask === mask && own.outline === outline) ?? ['earlier', 'an earlier mask'];
    }
    return this.#starts.find(([key]) => key === this.chosen.start) ?? this.#starts[0];
  }

  /** A drawing keeps its start, but moves with its series, and onto a proposal that came late. */
  get #wanted() {
    const image = this.#image;
    if (!image || this.isApproving || this.tools.isMidStroke) return null;
    if (!this.isChanged) return JSON.stringify({anatomy: image.digest, ...this.#start[2]});
    const {mask, outline} = JSON.parse(this.opened);
    return image.pending ? null : JSON.stringify({anatomy: image.digest, mask: this.takesProposal && image.proposal || mask, outline});
  }

  get #isOutgrown() {
    return Boolean(this.board) && this.#image?.digest !== this.board.opening.anatomy;
  }

  async #open() {
    const wanted = this.#wanted, name = this.examination?.name;
    if (!wanted || wanted === this.opened) return;
    const isStillWanted = () => name === this.examination?.name && wanted === this.#wanted;
    try {
      const opening = JSON.parse(wanted), bytes = await postForBytes(`/api/examinations/${name}/board`, opening);
      if (!isStillWanted()) return;
      if (this.isChanged) this.#carry(new Board(opening, bytes));
      else this.#begin(new Board(opening, bytes));
    } catch (error) {
      if (!isStillWanted() || isPassing(error)) return;
      if (!this.isChanged) {
        this.#take(null);
        this.opened = wanted;
      }
      this.fault = error.message;
    }
    this.#show();
  }

  #begin(board) {
    const [key] = this.#start, isAutomatic = key === 'mask' && this.examination.mask.source === 'automatic';
    this.takesProposal = ['proposal', 'both'].includes(key) || (this.chosen.start !== key && (key === 'nothing' || isAutomatic));
    this.imageName = this.#image.name;
    this.#take(board);
  }

  #carry(board) {
    const {tools} = this, before = this.board;
    if (!board.holds(before)) return this.unfit.add(board.opening.anatomy);
    const news = this.#isOutgrown ? 'More images of this series have come' : 'The proposal has come';
    tools.label = board.takeOver(before)[tools.label];
    tools.show(board, true);
    Object.assign(this, {opened: JSON.stringify(board.opening), news: `${news}, and the drawing was carried over. Check it.`});
    this.#listLabels();
    this.#edited();
  }

  #take(board) {
    const isSameImage = Boolean(board) && board.opening.anatomy === this.board?.opening.anatomy;
    const opened = board && JSON.stringify(board.opening);
    Object.assign(this, {edits: 0, opened, fault: '', news: '', unfit: new Set(), base: this.examination?.mask?.digest});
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
    $('labels').lastChild.scrollIntoView({block: 'nearest'});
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
        if (this.board.hasMarked) this.#edited();
      };
      const radio = element('input', {
        type: 'radio', name: 'label', checked: n + 1 === this.tools.label, onchange: choose, ariaLabel: `Draw label ${label.value}`,
      });
      return element(
        'li', {}, radio, swatch(label.value),
        element('input', {
          type: 'text', dir: 'auto', value: label.name, maxLength: MAX_NAME, onfocus: choose, oninput: rename,
          ariaLabel: `Name of label ${label.value}`,
        }),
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
    if (this.tools.isMidStroke) {
      this.fault = 'An outline is still open. Close it with Enter, or drop it with Escape.';
      return this.#show();
    }
    if (this.#isOvertaken && !confirm('Another mask has come since this drawing began. Replace it?')) return;
    this.approving = board;
    this.#show();
    try {
      const approved = board.snapshot();
      const {mask} = await post(`/api/examinations/${name}/approve`, await board.drawing());
      if (board === this.board) {
        this.edits -= edits;
        this.chosen = {anatomy: board.opening.anatomy};
        board.start = approved;
        Object.assign(this, {base: mask, fault: '', news: '', takesProposal: false, opened: JSON.stringify({anatomy: board.opening.anatomy, mask})});
        await this.refresh();
      }
    } catch (error) {
      if (board === this.board) this.fault = error.message;
    }
    if (this.approving === board) this.approving = null;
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
    const images = anatomies.map(own => [own.digest, `${own.name} (${own.shape.join('×')})`]);
    const isBare = image && !image.shape && !image.isGone, start = this.#start;
    if (image && !image.shape) images.unshift([image.digest, isBare ? 'none' : `${this.imageName} (replaced)`]);
    const starts = start?.[0] === 'earlier' ? [start, ...this.#starts] : this.#starts;
    offer($('anatomy'), images, image?.digest);
    offer($('start'), starts.map(([key, text]) => [key, text.replace(/^the /, '')]), start?.[0]);
    const notes = [
      ['quiet', image?.pending && 'Proposing a mask…'],
      ['warn', image?.refusal && `No mask is proposed. ${image.refusal}`],
      ['warn', this.isChanged && this.#isOutgrown && 'More images of this series have come. The drawing will move to them.'],
      ['warn', image?.isGone && 'This series has changed on the node. The drawing waits for it to be whole again.'],
      ['warn', isBare && !anatomies.length && 'The examination has no images, so this shows its mask alone.'],
      ['warn', isBare && anatomies.length && 'Images have come. They are shown once the drawing is approved or discarded.'],
      ...[...new Set([this.news, mask?.note, ...problems, ...this.board?.notes ?? []])].map(text => ['warn', text]),
    ].filter(([, text]) => text);
    render($('image-notes'), notes, () => notes.map(own => note(...own)));
    $('no-image').textContent = this.board || this.fault ? '' : image ? 'Opening the image…' : this.#whyNoImage;
    $('approve').disabled = !this.board || this.isApproving || this.#isApproved || this.#isOutgrown;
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
