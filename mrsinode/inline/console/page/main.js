// Asks the node for its state every second, and hands it to the parts of the page.

import {get} from './api.js';
import {Editor} from './editor.js';
import {Planning} from './planning.js';
import {Scans, showExaminations} from './scans.js';
import {patientName, showAlerts, showNode, showPatient, showWaiting} from './status.js';

const EVERY_MS = 1000, PATIENCE_MS = 10e3;

const editor = new Editor(refresh), planning = new Planning(editor, refresh), scans = new Scans(editor);
let shown = '';  // the examination on the page
let latestSeen = '';  // the one that last came new, or had a scan running
const known = new Set();  // all that were ever listed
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
    const signIn = 'The node has restarted. Sign in again in another tab, and this drawing stays.';
    document.body.classList.add('offline');
    return showAlerts([['fault', error.status === 401 ? signIn : `${error.message} What this page shows may be old.`]]);
  }
  if (ticket !== asked) return;
  document.body.classList.remove('offline');

  // The page moves on to a new patient by itself, but never from under a drawing or from an older examination.
  // Nor does it go back to an earlier patient for whom something came late, unless that is a scan.
  const [top] = state.examinations, isNews = top && (top.is_running || !known.has(top.name));
  const follows = isNews && shown === latestSeen && !editor.isInUse;
  if (isNews) latestSeen = top.name;
  for (const own of state.examinations) known.add(own.name);
  if (follows && top.name !== state.examination.name) {
    shown = top.name;
    return refresh();
  }
  show(state);
}

function show({node, examinations, examination, waiting}) {
  shown = examination?.name ?? '';
  const elsewhere = examinations.filter(own => own.is_running && own.name !== shown);
  showAlerts([
    ...node.faults.map(text => ['fault', text]),
    ...node.warnings.map(text => ['warn', text]),
    ...elsewhere.map(own => ['warn', `A scan is running in another examination than this one: ${patientName(own)}.`]),
  ]);
  showNode(node);
  showWaiting(waiting);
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
