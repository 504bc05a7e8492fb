// What the pages share. Text only ever enters the document as text nodes and properties.

export function element(kind, properties, ...children) {
  const [tag, ...classes] = kind.split(".");
  const { style, ...others } = properties ?? {};
  const made = Object.assign(document.createElement(tag), others);
  made.classList.add(...classes);
  Object.assign(made.style, style);
  made.append(...children.flat().filter((child) => child !== null && child !== false));
  return made;
}

// A heading is a name, or an object with one.
export function table(headings, rows) {
  const cell = (tag, at, content) =>
    element(headings[at].numeric ? `${tag}.number` : tag, { title: headings[at].title ?? "" }, content);
  const head = element("tr", {}, headings.map((heading, at) => cell("th", at, heading.name ?? heading)));
  const body = rows.map((row) => element("tr", {}, row.map((content, at) => cell("td", at, content))));
  return element("div.scroll", {}, element("table", {}, element("thead", {}, head), element("tbody", {}, body)));
}

export const numeric = (name) => ({ name, numeric: true });

export function figures(pairs) {
  const figure = ([label, value]) => element("div", {}, element("dt", {}, label), element("dd", {}, value));
  return element("dl.figures", {}, pairs.filter(Boolean).map(figure));
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export const count = (number) => number?.toLocaleString("en") ?? "";
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const duration = (seconds) => (seconds < 1 ? `${(seconds * 1e3).toFixed(1)} ms` : `${seconds.toFixed(1)} s`);
export const failure = (error) => element("p.notice.bad", { role: "alert" }, error.message);

// The token stays with this tab and this origin, and no browser sends it unasked.
export async function call(name, body = null, { signal, authorization } = {}) {
  const [token, headers] = [sessionStorage.getItem("token"), { "x-facstore-console": "1" }];
  if (authorization || token) headers.authorization = authorization ?? `Bearer ${token}`;
  const response = await fetch(`api/${name}`, { method: "POST", headers, body: JSON.stringify(body), signal });
  if (!response.ok) {
    if (response.status === 401 && !authorization) dispatchEvent(new Event("loggedout"));
    throw new Error((await response.text()).trim());
  }
  const { answer, visitor } = await response.json();
  // A slow call must not undo a SET, or a logout, that came after it began.
  if (sessionStorage.getItem("token") === token || name === "sql") sessionStorage.setItem("token", visitor.token);
  dispatchEvent(new CustomEvent("visitor", { detail: visitor }));
  return answer;
}

// Draws the answer to a call into `place`, now and whenever it changes, until the page is left.
export async function follow(place, name, draw, signal) {
  let shown;
  while (!signal.aborted) {
    try {
      const answer = await call(name, null, { signal });
      if (JSON.stringify(answer) !== shown) place.replaceChildren(...draw(answer).filter(Boolean));
      shown = JSON.stringify(answer);
    } catch (error) {
      shown = undefined;
      place.replaceChildren(failure(error));
    }
    await new Promise((wake) => setTimeout(wake, document.hidden ? 10_000 : 1000));
  }
}
