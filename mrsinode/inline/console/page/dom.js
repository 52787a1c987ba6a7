// Building the page. Text only ever goes in as text nodes, so a name cannot become markup.

export const $ = id => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

export const note = (kind, text) => element('p', {className: kind}, text);

export function say(target, kind = '', text = '') {
  target.className = kind;
  target.textContent = text;
}

const shown = new WeakMap();

/** Fills `target` with `build(content)` only if the content is new, which keeps menus open. The focus keeps its place. */
export function render(target, content, build) {
  const key = JSON.stringify(content);
  if (shown.get(target) === key) return;
  shown.set(target, key);
  const controls = () => [...target.querySelectorAll('button, input, a')], focused = controls().indexOf(document.activeElement);
  target.replaceChildren(...build(content).filter(Boolean));
  controls()[focused]?.focus({preventScroll: true});
}

/** `choices` are [value, text]. */
export function offer(select, choices, chosen) {
  render(select, choices, () => choices.map(([value, text]) => new Option(text, value)));
  if (select.value !== chosen) select.value = chosen;
  select.disabled = !choices.length;
}

/** With a decimal point or comma, and perhaps its unit. NaN for anything else. */
export function numberIn(input) {
  const text = input.value.replace(/(mm|°)\s*$/, '').trim().replace(',', '.').replace('−', '-');
  return text ? Number(text) : NaN;
}

export function clock(seconds) {
  const date = new Date(seconds * 1e3);
  const time = date.toLocaleTimeString([], {hour: '2-digit', minute: '2-digit', hourCycle: 'h23'});
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? time : `${date.toLocaleDateString([], {day: 'numeric', month: 'short'})} ${time}`;
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? '' : 's'}`;

const METHODS = {'slam-star': 'SLAM*', rapid: 'RAPID-SI', tikhonov: 'Tikhonov', sparse: 'Sparse'};
export const methodName = method => METHODS[method] ?? method.toUpperCase();

const COLOURS = [
  [86, 180, 233], [176, 140, 255], [255, 96, 96], [80, 220, 140], [255, 160, 60], [255, 130, 210],
  [70, 225, 220], [190, 220, 90],
];
export const rgbOf = label => (label ? COLOURS[(label - 1) % COLOURS.length] : [150, 160, 170]);
export const colourOf = label => `rgb(${rgbOf(label)})`;

export function swatch(label) {
  const made = element('span', {className: 'swatch'});
  made.style.background = colourOf(label);
  return made;
}

/** A context in CSS pixels that is sharp on any screen. */
export function contextOf(canvas) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.round(canvas.clientWidth * ratio);
  canvas.height = Math.round(canvas.clientHeight * ratio);
  const context = canvas.getContext('2d');
  context.scale(ratio, ratio);
  return context;
}
