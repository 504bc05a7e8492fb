// Which page is shown, and who is logged in.

import { cluster } from "./cluster.js";
import { object, objects } from "./objects.js";
import { call, element, failure } from "./parts.js";
import { queries } from "./queries.js";
import { sql } from "./sql.js";

const PAGES = new Map(Object.entries({ cluster, objects, object, sql, queries }));
const [main, visitor] = [document.querySelector("main"), document.getElementById("visitor")];
let leaving = new AbortController();

function newPlace() {
  leaving.abort();
  leaving = new AbortController();
  main.replaceChildren(element("div"));
  return main.firstChild;
}

async function show() {
  const [name, query] = location.hash.slice(1).split("?");
  const [page, place] = [PAGES.has(name) ? name : "cluster", newPlace()];
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash.startsWith(`#${page}`) ? "page" : null;
  }
  try {
    const { signal } = leaving;
    await call("login", null, { signal });
    await PAGES.get(page)(place, new URLSearchParams(query), signal);
  } catch (error) {
    place.replaceChildren(failure(error));
  }
}

function askForLogin() {
  sessionStorage.clear();
  visitor.replaceChildren();
  const name = element("input", { autocomplete: "username", required: true });
  const password = element("input", { type: "password", autocomplete: "current-password" });
  const outcome = element("div");
  async function onsubmit(event) {
    event.preventDefault();
    const bytes = new TextEncoder().encode(`${name.value}:${password.value}`);
    try {
      await call("login", null, { authorization: `Basic ${btoa(String.fromCharCode(...bytes))}` });
      show();
    } catch (error) {
      outcome.replaceChildren(failure(error));
    }
  }
  const fields = [element("label", {}, "User", name), element("label", {}, "Password", password)];
  newPlace().append(element("form.login", { onsubmit }, fields, element("button", {}, "Log in"), outcome));
  name.focus();
}

addEventListener("visitor", ({ detail: { name, role } }) => {
  const text = name ? `${name} (${role}) ` : "";
  if (text === (visitor.firstChild?.textContent ?? "")) return;
  visitor.replaceChildren(text, name && element("button.quiet", { onclick: () => dispatchEvent(new Event("loggedout")) }, "Log out"));
});
addEventListener("loggedout", askForLogin);
addEventListener("hashchange", show);
show();
