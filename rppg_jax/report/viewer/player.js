// The clock runs in the browser: it picks the frame whose time has come and moves the cursors.
// Frames arrive a second at a time, and only the seconds around the clock are kept.

const AHEAD_S = 2;
const SPEEDS = [0.25, 0.5, 1, 2];

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

// The answer holds each frame's time as float64, then each frame's RGB bytes.
async function fetchSecond(clip, second, signal) {
  const response = await fetch(`${clip.address}/${second}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  const bytes = await response.arrayBuffer();
  const count = bytes.byteLength / (8 + 3 * clip.width * clip.height);
  return { times: new Float64Array(bytes, 0, count), pixels: new Uint8Array(bytes, 8 * count) };
}

function paint(canvas, chunk, time) {
  const index = Math.max(chunk.times.findLastIndex((at) => at <= time + 1e-4), 0);
  const image = new ImageData(canvas.width, canvas.height);
  let from = 3 * index * canvas.width * canvas.height;
  for (let to = 0; to < image.data.length; to++) {
    image.data[to] = to % 4 === 3 ? 255 : chunk.pixels[from++];
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

export function render({ model, view }) {
  const canvas = element("canvas", { className: "face" });
  const why = element("p", { className: "why" });
  const button = element("button", { className: "play" });
  const slider = element("input", { type: "range", min: 0, step: "any", ariaLabel: "Time" });
  const clock = element("span", { className: "clock" });
  const speeds = SPEEDS.map((value) => new Option(`${value}×`, value, value === 1, value === 1));
  const speed = element("select", { ariaLabel: "Speed" }, ...speeds);

  const seconds = new Map(); // second -> {request, chunk}; `chunk` is there once it has arrived
  let clip, time, playing, lastTick, animation;

  const named = (name) => view.model.document?.get_model_by_name(name);
  const currentChunk = () => seconds.get(Math.floor(time))?.chunk;

  function keepSeconds(first, last) {
    for (const [second, { request }] of seconds) {
      if (second >= first && second <= last) continue;
      request.abort();
      seconds.delete(second);
    }
  }

  function explain(text) {
    why.textContent = text;
    why.hidden = !text;
    canvas.hidden = Boolean(text);
  }

  function load() {
    const now = Math.floor(time);
    const last = Math.min(now + AHEAD_S, Math.floor(clip.duration_s));
    keepSeconds(now - 1, last);
    for (let second = now; second <= last; second++) {
      if (seconds.has(second)) continue;
      const slot = { request: new AbortController() };
      seconds.set(second, slot);
      fetchSecond(clip, second, slot.request.signal).then(
        (chunk) => {
          slot.chunk = chunk;
          if (!playing) draw();
        },
        (error) => slot.request.signal.aborted || explain(`Waveforms only. ${error.message}`),
      );
    }
  }

  function draw() {
    if (!canvas.hidden) load();
    if (currentChunk()) paint(canvas, currentChunk(), time);
    slider.value = time;
    clock.textContent = `${time.toFixed(2)} / ${clip.duration_s.toFixed(1)} s`;
    for (const name of ["wave_cursor", "rate_cursor"]) named(name)?.setv({ location: time });
  }

  // Once the cursor leaves the stretch of wave on show, turn to the next, at the same zoom.
  function follow() {
    const range = named("wave_range");
    if (!range || (time >= range.start && time <= range.end)) return;
    const span = range.end - range.start;
    const start = Math.max(Math.min(time - span / 10, clip.duration_s - span), 0);
    range.setv({ start, end: start + span });
  }

  function seek(to) {
    time = Math.min(Math.max(to, 0), clip.duration_s);
    follow();
    draw();
  }

  function tick(now) {
    // While frames are late the clock waits, so that the cursor never runs ahead of the face.
    const ready = canvas.hidden || currentChunk();
    seek(time + (ready ? ((now - (lastTick ?? now)) / 1000) * speed.value : 0));
    lastTick = now;
    if (time < clip.duration_s) animation = requestAnimationFrame(tick);
    else setPlaying(false);
  }

  function setPlaying(wanted) {
    playing = wanted;
    button.textContent = playing ? "Pause" : "Play";
    cancelAnimationFrame(animation);
    lastTick = undefined;
    if (playing && time >= clip.duration_s) seek(0);
    if (playing) animation = requestAnimationFrame(tick);
  }

  function open() {
    clip = model.clip;
    keepSeconds(0, -1);
    Object.assign(canvas, { width: clip.width, height: clip.height });
    explain(clip.why);
    slider.max = clip.duration_s;
    button.disabled = slider.disabled = !clip.duration_s;
    setPlaying(false);
    seek(0);
  }

  button.onclick = () => setPlaying(!playing);
  slider.oninput = () => seek(slider.valueAsNumber);
  slider.onkeydown = (event) => {
    const frames = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (frames) seek((Math.round(time / clip.frame_s) + frames) * clip.frame_s);
    else if (event.key === " ") setPlaying(!playing);
    else return;
    event.preventDefault();
  };
  const listening = new AbortController();
  const options = { signal: listening.signal };
  window.addEventListener("rppg-seek", (event) => seek(event.detail), options);
  document.addEventListener("visibilitychange", () => setPlaying(false), options);
  model.on("remove", () => {
    setPlaying(false);
    listening.abort();
  });
  model.on("clip", open);
  open();

  const screen = element("div", { className: "screen" }, canvas, why);
  const controls = element("div", { className: "controls" }, button, clock, speed);
  return element("div", { className: "player" }, screen, slider, controls);
}
