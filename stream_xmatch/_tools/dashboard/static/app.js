// Chooses the page from the address, and keeps it and the status line fresh.

import { get, hideTip, html, render, route } from "./dom.js";
import { count, plural } from "./format.js";
import { disagreementsPage, objectsPage } from "./lists.js";
import { objectPage } from "./object.js";
import { overviewPage } from "./overview.js";
import { searchPage } from "./search.js";

const POLL_MS = 1000;
const UNCHANGED = "Objects that have not changed since are missing here. `dashboard --state` shows them all.";
const pages = new Map([
  ["", overviewPage()],
  ["object", objectPage()],
  ["objects", objectsPage()],
  ["disagreements", disagreementsPage()],
  ["search", searchPage()],
]);
const [source, notices, form, main] = ["#source", "#notices", "#search", "main"].map((s) => document.querySelector(s));
let page;
let status;
let drawnAt; // the count of updates that the page shows

function noticesOf(s) {
  const notes = [s.detail];
  if (s.stored) {
    const partial =
      `The overview and the lists leave out ${plural(s.passed_over, "object")}, to stay within --history-mb.` +
      " Searches and objects' pages cover the whole store.";
    return [s.detail, s.passed_over > 0 && partial].filter(Boolean);
  }
  if (s.dropped_events) {
    notes.push(
      `Old history was dropped to stay within ${count(s.budget_bytes / 1e6)} MB: ${plural(s.dropped_events, "event")}` +
        ` and ${plural(s.dropped_objects, "object")}. The newest ${count(s.held_events)} events are held.` +
        " Raise --history-mb to hold more.",
    );
  }
  if (s.passed_over) {
    const unread = `About ${plural(s.passed_over, "older message")} went unread: already expired, or too many to hold.`;
    notes.push(`${unread} ${UNCHANGED}`);
  } else if (s.objects_may_be_missing && s.first_sequence > 1) {
    notes.push(`These events begin in mid-stream, at number ${count(s.first_sequence)}. ${UNCHANGED}`);
  } else if (s.joined_late && !s.dropped_events) {
    notes.push(`These events begin in mid-stream: earlier versions are absent for ${plural(s.joined_late, "object")}.`);
  }
  if (s.restarted) notes.push(`The dashboard started over, because ${s.restarted}.`);
  if (s.unreadable)
    notes.push(`Skipped ${plural(s.unreadable, "unreadable record")}. The first: ${s.first_unreadable}`);
  if (s.missing) notes.push(`The source lacks ${plural(s.missing, "event")}, so some objects may show wrong members.`);
  if (s.repeated) notes.push(`Ignored ${plural(s.repeated, "event")} whose object already had that version.`);
  return notes.filter(Boolean);
}

function showStatus(state, words, notes) {
  render(source, [state, words, status?.source], () => [
    html("span", { class: `pill ${state}` }, words),
    html("bdi", { class: "muted" }, status?.source),
  ]);
  render(notices, notes, () => notes.map((note) => html("p", null, note)));
}

async function poll() {
  try {
    status = await get("status");
    const reading = status.progress === null ? "Reading" : `Reading, ${Math.floor(100 * status.progress)}%`;
    const state = status.state === "current" && status.objects_may_be_missing ? "partial" : status.state;
    const words = { reading, current: "Up to date", partial: "Objects may be missing", waiting: "Waiting" }[state];
    showStatus(state, words, noticesOf(status));
    const changed = drawnAt !== status.updates;
    await page.refresh(status, changed);
    drawnAt = status.updates;
  } catch (error) {
    drawnAt = undefined;
    showStatus("lost", "No answer", [`The dashboard does not answer, so this page may be stale. (${error.message})`]);
  }
}

function navigate() {
  const [, name = "", query = ""] = location.hash.match(/^#\/([a-z]*)\??(.*)$/) ?? [];
  const parameters = new URLSearchParams(query);
  page = pages.get(name) ?? pages.get("");
  hideTip();
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  if (main.firstChild !== page.element) main.replaceChildren(page.element);
  if (name === "search") form.elements.q.value = parameters.get("q") ?? "";
  page.open(parameters);
  // A failure here shows at the next poll, which tries again.
  if (status) page.refresh(status, true).catch(() => (drawnAt = undefined));
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const target = route("search", { q: form.elements.q.value });
  if (!form.elements.q.value.trim()) return;
  if (location.hash === target) navigate();
  else location.hash = target;
  form.elements.q.blur();
});

addEventListener("keydown", (event) => {
  if (event.target.matches("input[type=search]") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "/") form.elements.q.select();
  else if (!page.key?.(event.key)) return;
  event.preventDefault();
});

addEventListener("hashchange", navigate);
navigate();
for (;;) {
  const began = performance.now();
  if (!document.hidden || !status) await poll();
  // A large sky takes the server longer, and it must have time left to read events.
  await new Promise((resume) =>
    setTimeout(resume, Math.max(POLL_MS, Math.min(10000, 4 * (performance.now() - began)))),
  );
}
