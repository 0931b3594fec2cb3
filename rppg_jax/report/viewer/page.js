// The server makes the whole page. This draws its plots, and watches that it is still true.

import { startPlayer } from "./player.js";

const WATCH_MS = 1000;
const { version, address, recording } = document.body.dataset;
const all = (selector) => [...document.querySelectorAll(selector)];

async function watch(wasLost = false) {
  const now = await fetch("version", { signal: AbortSignal.timeout(10_000) })
    .then((response) => (response.ok ? response.text() : null))
    .catch(() => null);
  const lost = now === null;
  const stale = !lost && (wasLost || now !== version);
  const text = lost
    ? "The server is gone. Run rppg view again, and this page will reload."
    : "Reloading: the files or the server have changed.";
  Object.assign(all("#banner")[0], { textContent: text, hidden: !lost && !stale });
  for (const form of all("form")) form.inert = lost;
  if (stale) location.reload();
  else setTimeout(watch, WATCH_MS, lost);
}

async function draw() {
  for (const [at, place] of all("[data-plot]").entries()) {
    place.id = `plot-${at}`;
    await Bokeh.embed.embed_item(JSON.parse(place.dataset.plot), place.id);
  }
  const models = Bokeh.documents.flatMap((each) => [...each.all_models]);
  const zoom = models.find((model) => model.name === "zoom");
  const cursors = models.filter((model) => model.name === "cursor");
  const first = { start: zoom.start, end: zoom.end };

  // Another view of the same recording opens at the same time and zoom. Hidden results stay so.
  const kept = JSON.parse(sessionStorage.place ?? "{}");
  const returning = kept.recording === recording && kept.version === version;
  if (returning) zoom.setv(kept.zoom);
  const player = startPlayer(all("#player")[0], zoom, cursors, returning ? kept.time : 0);
  const boxes = all("td input:enabled");
  const hidden = new Set(kept.version === version ? kept.hidden : []);
  for (const box of boxes) {
    box.checked = !hidden.has(box.value);
    box.onchange = () => {
      hidden[box.checked ? "delete" : "add"](box.value);
      for (const model of models) if (model.tags[0] === box.value) model.visible = box.checked;
    };
    box.onchange();
  }
  addEventListener("pagehide", () => {
    const place = { time: player.time(), zoom: { start: zoom.start, end: zoom.end } };
    sessionStorage.place = JSON.stringify({ version, recording, hidden: [...hidden], ...place });
  });
  addEventListener("rppg-seek", (event) => player.seek(event.detail));
  all("#reset")[0].onclick = () => {
    zoom.setv(first);
    player.seek(player.time());
  };
}

watch();
addEventListener("pageshow", (event) => event.persisted && location.reload()); // After Back.
if (!location.search && address) history.replaceState(null, "", address);
for (const form of all("form")) form.onchange = (event) => location.assign(event.target.value);
all("#recording :checked")[0]?.scrollIntoView({ block: "nearest" });
if (all("#plots").length) await draw();
document.body.dataset.ready = "";
