// Refreshes a live page, and says so loudly when it cannot.
import { clock } from "./times.js";

const NOT_LOGGED_IN = 401;
const NOT_FOUND = 404;
const banner = document.getElementById("stale");
const page = () => document.getElementById("page");
let freshAt = new Date();
let timer;

function refresh() {
  // A request under way, such as a search, is newer than this would be.
  if (document.hidden || document.querySelector("#page.htmx-request, [hx-get].htmx-request")) schedule();
  else htmx.trigger(page(), "refresh");
}

function schedule() {
  clearTimeout(timer);
  const everyS = page().dataset.refreshS;
  if (everyS) timer = setTimeout(refresh, everyS * 1000);
}

function showStale(why, loggedOut) {
  document.body.classList.add("stale");
  banner.hidden = false;
  banner.firstElementChild.textContent = `${why} These figures are from ${clock(freshAt)}.`;
  banner.lastElementChild.hidden = !loggedOut;
  banner.lastElementChild.search = new URLSearchParams({ next: location.pathname + location.search });
}

document.addEventListener("htmx:afterRequest", ({ detail: { xhr, successful, requestConfig } }) => {
  schedule();
  if (xhr.status === NOT_LOGGED_IN) showStale("Your login has expired.", true);
  if (requestConfig.verb !== "get") return;
  if (successful) {
    freshAt = new Date();
    banner.hidden = true;
    document.body.classList.remove("stale");
  } else if (xhr.status === NOT_FOUND) showStale("What this page shows has been removed.");
  else if (xhr.status && xhr.status !== NOT_LOGGED_IN) showStale(`The server answers with error ${xhr.status}; trying again.`);
});

for (const failure of ["htmx:sendError", "htmx:timeout"]) {
  document.addEventListener(failure, ({ detail }) => {
    if (detail.requestConfig.verb === "get") showStale("No connection to the server; trying again.");
  });
}

// With the address's fragment, htmx would scroll to it after each refresh.
document.addEventListener("htmx:configRequest", ({ detail }) => (detail.path = detail.path.split("#")[0]));
document.addEventListener("htmx:afterSettle", schedule);
document.addEventListener("done", () => htmx.trigger(page(), "refresh"));
document.addEventListener("visibilitychange", () => page().dataset.refreshS && refresh());
schedule();
