// What the page asks of the service.
const PATIENCE_MS = 5000, ANSWER_SHOWN_MS = 15000;
let hiding;

// Null if there is no answer.
export async function get(route, query = {}) {
  try {
    const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

export async function change(action, body) {
  const [token, box] = ["token", "answer"].map((id) => document.getElementById(id));
  let text, ok = false;
  try {
    const headers = { Authorization: `Bearer ${token.value}`, "Content-Type": "application/json" };
    const response = await fetch(`api/${action}`, { method: "POST", headers, body: JSON.stringify(body) });
    const answer = await response.json();
    [text, ok] = [answer.text ?? answer.error, response.ok];
  } catch {
    text = "The service did not answer, so the change may not have been made.";
  }
  Object.assign(box, { textContent: text, className: ok ? "" : "warning", hidden: false });
  clearTimeout(hiding);
  hiding = setTimeout(() => (box.hidden = true), ANSWER_SHOWN_MS);
  return ok;
}
