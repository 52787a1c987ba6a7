// Pulseq sequences for the plan that is ticked.

import {post} from './api.js';
import {$, element, note, render, say} from './dom.js';

const FIELDS = {'--te-ms': 'TE', '--tr-ms': 'TR', '--voi-mm': 'VOI', '--averages': 'Averages'};
const inPageTerms = text => text.replace(/--[a-z-]+/g, flag => FIELDS[flag] ?? flag);
const minutes = seconds => `${Math.floor(Math.round(seconds) / 60)}:${String(Math.round(seconds) % 60).padStart(2, '0')}`;

export class Sequences {
  constructor(refresh) {
    this.refresh = refresh;
    $('order').onchange = () => this.#showFields();
    $('order').onsubmit = event => {
      event.preventDefault();
      this.#write(event.submitter);
    };
    this.#showFields();
  }

  /** `plan` is undefined if none is ticked. */
  show(examination, plan) {
    if (examination !== this.examination) $('order').reset();
    if (plan?.name !== this.plan) say($('order-message'));
    Object.assign(this, {examination, plan: plan?.name});
    this.#showFields();
    $('sequencing').hidden = !plan;
    const sequences = plan?.sequences ?? [], folder = `/plans/${examination}/${plan?.name}`;
    render($('sequences'), [folder, sequences], () => sequences.map(own => element(
      'li', {},
      element(
        'div', {className: 'row'},
        element('a', {href: `${folder}/${own.name}`}, own.name),
        element('a', {href: `${folder}/${own.name.replace(/seq$/, 'html')}`, target: '_blank'}, 'What to enter'),
      ),
      note('quiet', `TE ${+own.te_ms.toFixed(2)} ms, TR ${+own.tr_ms.toFixed(2)} ms, scan time ${minutes(own.scan_time_s)}`),
      ...own.warnings.map(text => note('warn', inPageTerms(text))),
    )));
  }

  #showFields() {
    const fields = $('order').elements;
    fields.voi_mm.disabled = fields.kind.value === 'fid';
  }

  async #write(button) {
    const {examination, plan} = this, typed = Object.fromEntries(new FormData($('order')));
    button.disabled = true;
    say($('order-message'), 'quiet', 'Writing…');
    const outcome = await post(`/api/examinations/${examination}/plans/${plan}/sequence`, {...typed, trigger: 'trigger' in typed})
      .then(() => [], error => ['fault', inPageTerms(error.message)]);
    await this.refresh();
    button.disabled = false;
    if (plan !== this.plan) return;
    say($('order-message'), ...outcome);
    $('sequencing').scrollIntoView({block: 'nearest'});
  }
}
