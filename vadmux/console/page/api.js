// Requests to the node. Each failure is put in words for the user.

export const session = { token: new URLSearchParams(location.hash.slice(1)).get("token") ?? sessionStorage.token ?? "" };

export function address(route, parameters = {}) {
  const url = new URL(`api/${route}`, location);
  url.search = new URLSearchParams(session.token ? { ...parameters, token: session.token } : parameters);
  return url;
}

// The node words its own refusals. Any other text is from its web server or from a proxy.
export async function refusal(response) {
  const text = (await response.text().catch(() => "")).trim();
  if (response.status === 413) return "it is too large";
  const isOwn = response.headers.get("Content-Type")?.startsWith("text/plain") && /^[^\d]/.test(text);
  return isOwn ? text : `the node could not do it (HTTP ${response.status})`;
}

// It has no timeout. A node that is only stalled will still act, and a second try would then act twice.
export async function post(route, body, parameters) {
  const response = await fetch(address(route, parameters), { method: "POST", body }).catch(() => null);
  if (!response) throw new Error("the node did not answer");
  if (!response.ok) throw new Error(await refusal(response));
}
