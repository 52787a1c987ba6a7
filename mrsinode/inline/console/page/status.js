// What frames the page: whose examination is shown, and how the node is.

import {$, counted, element, note, render, say} from './dom.js';

export function patientName({patient, has_record}) {
  if (!patient) return has_record ? 'No patient named' : 'Scans without an examination';
  const [family, ...given] = (patient.name.split('=').find(Boolean) ?? '').split('^');
  return [family, given.filter(Boolean).join(' ')].filter(Boolean).join(', ') || patient.id;
}

export function showPatient(examination) {
  const {id, born} = examination?.patient ?? {};
  const details = [id && `ID ${id}`, born && `born ${born.replace(/^(\d{4})(\d\d)(\d\d)$/, '$1-$2-$3')}`, examination?.study];
  const kinds = ['quiet id', 'quiet id', 'quiet study'];
  render($('patient'), [examination ? patientName(examination) : 'No examination yet', details], ([name]) => [
    element('b', {title: name}, element('bdi', {}, name)),
    ...details.map((text, n) => text && element('span', {className: kinds[n], title: text}, ' · ', element('bdi', {}, text))),
  ]);
}

export function showNode({disk, queue, archive, disclaimer}) {
  $('disclaimer').textContent = disclaimer;
  say($('disk'), `chip ${disk.warning ? 'warn' : ''}`, `Disk: ${(disk.free_bytes / 1e9).toFixed(0)} GB free`);
  const backlog = [
    queue.pending && `${counted(queue.pending, 'object')} waiting`,
    queue.rejected && `${queue.rejected} rejected`,
    queue.held && `${counted(queue.held, 'result')} held`,
  ].filter(Boolean);
  const kind = queue.trouble || queue.rejected ? 'fault' : backlog.length ? 'warn' : archive ? 'good' : 'quiet';
  say($('archive'), `chip ${kind}`, `PACS: ${backlog.join(', ') || (archive ? 'nothing waiting' : 'none')}`);
  $('archive').title = archive ?? 'Start the node with --dicom-to to send results.';
}

/** What the work in the background is waiting for, if anything. */
export const showWaiting = text => render($('waiting'), text, () => [text && note('warn', text)]);

/** `alerts` are [kind, text]. */
export const showAlerts = alerts => render($('alerts'), alerts, () => alerts.map(own => note(...own)));
