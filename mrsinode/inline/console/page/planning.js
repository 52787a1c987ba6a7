// The coming scan: its slab and encodes, what each compartment will get from them, and fSLAM plans.

import {isPassing, latest, post} from './api.js';
import {$, clock, counted, element, methodName, note, numberIn, offer, render, say, swatch} from './dom.js';
import {Sequences} from './sequences.js';

const ENTERED = 'entered';
const SEARCHING = ['quiet', 'Searching…'];
const CENTRAL = 6, PLANNED = 4;  // encodes along each axis, until a scan or the operator says otherwise
const PAUSE_MS = 120;  // after a stroke or a key, before the node is asked

export class Planning {
  constructor(editor, refresh) {
    Object.assign(this, {editor, refresh, choices: [], plans: [], searches: new Map()});  // how each examination's search stands
    this.sequences = new Sequences(refresh);
    this.forecast = latest(() => this.#forecast());
    this.place = latest(() => this.#place());
    editor.addEventListener('changed', ({detail}) => {
      if (detail.isNewImage) this.centred = null;
      if (detail.isNewImage && editor.board && !this.isPlaced) this.#enterImage();
      this.#show();
      this.#ask();
    });
    editor.addEventListener('chosen', () => this.#showPlanButton());
    $('slab').onchange = () => this.#choose({chosen: $('slab').value, centred: null});
    $('encodes').oninput = () => this.#choose({hasEncodes: true});
    $('plan-encodes').oninput = () => { this.hasPlanEncodes = true; };
    $('method').onchange = () => this.#choose({});
    $('entered').onsubmit = event => event.preventDefault();
    $('entered').oninput = () => {
      this.isPlaced = true;
      this.place();
    };
    $('centre-here').onclick = () => {
      this.isPlaced = true;
      this.#enterCentre();
    };
    $('plan').onclick = () => this.#plan();
  }

  update(examination) {
    if (examination?.name !== this.name) this.#begin(examination?.name);
    this.retry?.();
    this.retry = null;
    this.plans = examination?.plans ?? [];
    const placed = (examination?.scans ?? []).filter(scan => scan.slab && !scan.repeat_of);
    if (placed[0]?.name !== this.newest) this.planned = null;  // a scan has begun, and its slab is the news
    this.newest = placed[0]?.name;
    this.choices = [...placed.filter(scan => voxels(scan.slab) > 1), ...placed.filter(scan => voxels(scan.slab) === 1)];
    this.#show();
  }

  /** Nothing that was entered or worked out for one patient stays for the next. */
  #begin(name) {
    Object.assign(this, {name, chosen: null, planned: null, centred: null, entered: null, mistake: '', retry: null});
    this.isPlaced = this.hasEncodes = this.hasPlanEncodes = false;
    $('entered').reset();
    $('encodes').value = $('plan-encodes').value = '';
    $('method').selectedIndex = 0;
    this.#showForecast([], []);
  }

  get #scan() {
    return this.chosen === ENTERED ? null : this.choices.find(scan => scan.name === this.chosen) ?? this.choices[0];
  }

  get #chosenPlan() { return this.plans.find(plan => plan.name === this.planned); }
  get #slab() { return this.#chosenPlan?.slab ?? this.#scan?.slab ?? this.entered; }

  /** Any change by hand goes back from a plan to the central encodes. */
  #choose(changes) {
    Object.assign(this, {planned: null}, changes);
    this.#show();
  }

  /** Until the operator says otherwise, the slab lies in the plane of a scout, and across a volume. */
  #enterImage() {
    const {affine, spacing_mm, thinAxis} = this.editor.board;
    $('entered').elements.normal.forEach((input, n) => {
      input.value = thinAxis < 0 ? input.defaultValue : +(affine[n][thinAxis] / spacing_mm[thinAxis]).toFixed(4);
    });
    this.#enterCentre();
  }

  #enterCentre() {
    const mm = this.editor.crosshairMm() ?? [0, 0, 0];
    $('entered').elements.centre_mm.forEach((input, n) => { input.value = mm[n].toFixed(1); });
    this.place();
  }

  async #place() {
    const fields = $('entered').elements, numbers = name => [...fields[name]].map(numberIn);
    const typed = Object.fromEntries(['matrix', 'fov_mm', 'centre_mm', 'normal'].map(name => [name, numbers(name)]));
    const {name} = this;
    const outcome = await post('/api/slab', {...typed, rotation_deg: numberIn(fields.rotation_deg), nucleus: fields.nucleus.value}).then(
      entered => ({entered, mistake: ''}),
      error => ({entered: null, mistake: error.message, retry: isPassing(error) ? this.place : null}),
    );
    if (name === this.name) this.#choose(outcome);
  }

  #show() {
    const slab = this.#slab, scan = this.#scan, {tools, board} = this.editor;
    const scans = this.choices.map(own => [own.name, `${clock(own.time)} ${own.protocol || 'Scan'}`]);
    const plan = this.#chosenPlan, planned = plan ? [[plan.name, `That of the plan of ${clock(plan.time)}`]] : [];
    offer($('slab'), [...planned, ...scans, [ENTERED, 'Entered by hand']], plan?.name ?? scan?.name ?? ENTERED);
    $('entered').hidden = Boolean(plan ?? scan);
    $('central').hidden = Boolean(plan);
    $('plan-draft').hidden = !(plan && this.editor.isChanged);
    say($('slab-about'), ...this.#about);
    if (slab && !this.hasEncodes) $('encodes').value = sizes(scan?.central ?? slab.matrix, scan?.central ? Infinity : CENTRAL);
    if (slab && !this.hasPlanEncodes) $('plan-encodes').value = sizes(slab.matrix, PLANNED);
    const key = JSON.stringify([slab, this.#chosenPlan?.name, $('encodes').value, $('method').value]);
    if (key !== this.shown) {
      this.shown = key;
      tools.slab = slab;
      tools.redraw();
      this.#ask();
    }
    if (board && scan && !this.centred && !this.editor.isChanged) {  // once, and not under the operator's hand
      this.centred = true;
      tools.moveTo(slab.centre_mm);
    }
    this.#showPlanButton();
    this.#showPlans();
  }

  get #about() {
    const slab = this.#slab, scan = this.#scan;
    if (this.#chosenPlan) return ['quiet', 'With the encodes of the plan that is ticked below.'];
    if (!scan) return this.mistake ? ['fault', this.mistake] : ['quiet', 'Not from a scan: enter it as on the scanner.'];
    return ['quiet', [
      `${slab.matrix.join('×')} in ${slab.fov_mm.map(mm => +mm.toFixed(1)).join('×')} mm`, slab.nucleus,
      scan.slices > 1 && `the first of ${scan.slices} slices`,
      scan.saved && !scan.central && 'not scanned with a central block',
    ].filter(Boolean).join(', ')];
  }

  #ask() {
    this.asked = {};
    $('forecast').classList.add('stale');
    clearTimeout(this.timer);
    this.timer = setTimeout(this.forecast, PAUSE_MS);
  }

  async #question(plan) {
    const slab = this.#slab, encodes = $('encodes').value, method = plan?.method ?? $('method').value;
    return {slab, encodes, method, plan: plan?.name ?? '', drawing: await this.editor.board.drawing()};
  }

  async #forecast() {
    const {asked, name} = this;
    let rows = [], notes = [];
    try {
      if (this.editor.board && this.#slab) {
        const question = await this.#question(this.#chosenPlan);
        const answer = await post(`/api/examinations/${name}/forecast`, question);
        const basis = `${counted(answer.encodes, question.plan ? 'planned encode' : 'encode')}, ${methodName(question.method)}.`;
        rows = answer.rows.sort((a, b) => !a.label - !b.label);
        notes = [['quiet', `${basis} Noise is against one CSI voxel in the same time.`], ...answer.warnings.map(text => ['warn', text])];
      }
    } catch (error) {
      notes = [['warn', error.message]];
      if (isPassing(error)) this.retry ??= this.forecast;
    }
    if (name !== this.name) return;
    this.#showForecast(rows, notes);
    $('forecast').classList.toggle('stale', asked !== this.asked);
  }

  #showForecast(rows, notes) {
    $('forecast').tBodies[0].replaceChildren(...rows.map(forecastRow));
    $('forecast-notes').replaceChildren(...notes.map(([kind, text]) => note(kind, inPageTerms(text))));
  }

  #showPlanButton() {
    const {label} = this.editor, search = this.searches.get(this.name) ?? [];
    say($('plan-message'), ...search);
    $('plan').disabled = !(label && this.#slab) || search === SEARCHING;
    $('plan').textContent = label ? `Plan for ${label.name.slice(0, 20)}` : 'Choose a label to plan for';
  }

  async #plan() {
    const {name} = this, target = this.editor.label.value, encodes = $('plan-encodes').value;
    this.searches.set(name, SEARCHING);
    this.#showPlanButton();
    try {
      const {plan} = await post(`/api/examinations/${name}/plan`, {...await this.#question(), target, encodes});
      if (name === this.name) this.planned = plan;
      this.searches.delete(name);
    } catch (error) {
      this.searches.set(name, ['fault', inPageTerms(error.message)]);
    }
    this.#showPlanButton();
    await this.refresh();
  }

  #showPlans() {
    this.sequences.show(this.name, this.#chosenPlan);
    render($('plans'), [this.name, this.plans, this.planned], () => this.plans.map(plan => {
      const link = (file, text) => element('a', {href: `/plans/${this.name}/${plan.name}/${file}`, target: '_blank'}, text);
      const tick = element('input', {
        type: 'checkbox', checked: plan.name === this.planned, title: 'Forecast with these encodes',
        onchange: () => this.#choose({planned: tick.checked ? plan.name : null}),
      });
      const text = `${clock(plan.time)} ${plan.targets.map(isolated).join(', ')}, ${plan.encodes.filter(n => n > 1).join('×')} for ${methodName(plan.method)}: `
        + `leakage × ${plan.leakage_ratio.toFixed(2)} and noise × ${plan.noise_ratio.toFixed(2)} against central encodes`
        + (plan.recovery === null ? '' : `; recovers ${plan.recovery.toFixed(2)} of the signal`);
      return element(
        'li', {}, element('label', {}, tick, text),
        element('div', {className: 'row'}, link('encodes.txt', 'Table'), link('encodes.json', 'JSON'), link('report.html', 'Report')),
        ...plan.warnings.map(warning => note('warn', warning)),
      );
    }));
  }
}

const sizes = (matrix, most) => matrix.filter(n => n > 1).map(n => Math.min(n, most)).join('x');
const isolated = name => `\u2068${name}\u2069`;  // so that a name from right to left leaves the figures in order
const inPageTerms = text => text.replace(/^the console's mask: label/, 'Label').replace(/^the console's/, 'The').replace('--method slim', 'SLIM');
const voxels = slab => slab.matrix.reduce((a, b) => a * b);

function forecastRow(row) {
  const cell = (...content) => element('td', {}, ...content);
  return element(
    'tr', {},
    element('td', {className: 'clipped', title: row.name}, swatch(row.label), element('bdi', {}, row.name)),
    cell(row.volume_ml.toFixed(row.volume_ml < 100 ? 1 : 0)),
    element('td', {className: row.is_poor ? 'warn' : ''}, row.own.toFixed(2)),
    cell(row.leakage.toFixed(2), row.source && element('small', {className: 'clipped', title: `Mostly from ${row.source}`}, row.source)),
    cell(row.noise.toFixed(2)),
  );
}
