// Asks the node for its state every second, and hands it to the parts of the page.

import {get} from './api.js';
import {Editor} from './editor.js';
import {Planning} from './planning.js';
import {Scans, showExaminations} from './scans.js';
import {patientName, showAlerts, showNode, showPatient} from './status.js';

const EVERY_MS = 1000, PATIENCE_MS = 10e3;

const editor = new Editor(refresh), planning = new Planning(editor, refresh), scans = new Scans(editor);
let shown = '';  // the examination on the page
let latestSeen = '';  // the one that was last at the top of the list
let asked = 0;

function choose(name) {
  if (name === shown || !editor.mayDiscard()) return;
  shown = name;
  refresh();
}

async function refresh() {
  const ticket = ++asked;
  let state;
  try {
    state = await get(`/api/state?examination=${shown}`, PATIENCE_MS);
  } catch (error) {
    if (error.status === 401 && !editor.isChanged) location.reload();
    const remedy = error.status === 401 ? 'Sign in again in another tab, and this drawing stays.' : 'What this page shows may be old.';
    document.body.classList.add('offline');
    return showAlerts([['fault', `${error.message} ${remedy}`]]);
  }
  if (ticket !== asked) return;
  document.body.classList.remove('offline');

  // The page moves on to a new patient by itself, but never from under a drawing or from an older examination.
  const top = state.examinations[0]?.name ?? '', follows = shown === latestSeen && !editor.isChanged;
  latestSeen = top;
  if (follows && top !== (state.examination?.name ?? '')) {
    shown = top;
    return refresh();
  }
  show(state);
}

function show({node, examinations, examination}) {
  shown = examination?.name ?? '';
  const elsewhere = examinations.filter(own => own.is_running && own.name !== shown);
  showAlerts([
    ...node.faults.map(text => ['fault', text]),
    ...node.warnings.map(text => ['warn', text]),
    ...elsewhere.map(own => ['warn', `A scan is running in another examination than this one: ${patientName(own)}.`]),
  ]);
  showNode(node);
  showPatient(examination);
  showExaminations(examinations, shown, choose);
  editor.update(examination);
  planning.update(examination);
  scans.update(examination, node);
}

for (;;) {
  if (!document.hidden) await refresh().catch(console.error);
  await new Promise(resolve => setTimeout(resolve, EVERY_MS));
}
