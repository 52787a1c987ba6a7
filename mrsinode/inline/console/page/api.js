// Requests to the node. A refusal becomes an Error with the node's own words.

async function request(path, options) {
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new Error('The node does not answer.');
  }
  if (response.ok) return response;
  const {error} = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error ?? `The node failed (${response.status}). See its log.`), {status: response.status});
}

/** Whether the same request may succeed later: the node is away or busy, or the browser must sign in again. */
export const isPassing = error => [undefined, 401, 503].includes(error.status);

export async function get(path, timeoutMs = 60e3) {
  return (await request(path, {signal: AbortSignal.timeout(timeoutMs)})).json();
}

const posting = body => ({method: 'POST', headers: {'Content-Type': 'application/json'}, body: JSON.stringify(body)});
export const post = async (path, body = {}) => (await request(path, posting(body))).json();
export const postForBytes = async (path, body) => new Uint8Array(await (await request(path, posting(body))).arrayBuffer());

/** Makes `work` run once at a time. Calls that come meanwhile become one more run. */
export function latest(work) {
  let isBusy = false, isWanted = false;
  return async () => {
    isWanted = true;
    if (isBusy) return;
    isBusy = true;
    try {
      while (isWanted) {
        isWanted = false;
        await work();
      }
    } finally {
      isBusy = false;
    }
  };
}
