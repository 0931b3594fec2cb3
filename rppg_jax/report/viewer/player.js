// The clock runs in the browser: it picks the frame whose time has come and moves the cursors.
// Frames arrive a second at a time, and only the seconds around the clock are kept.

const AHEAD_S = 2;

// The answer holds each frame's time as float64, then each frame's RGB bytes.
async function fetchSecond(canvas, second, signal) {
  const response = await fetch(`${canvas.dataset.address}&second=${second}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  const bytes = await response.arrayBuffer();
  const count = bytes.byteLength / (8 + 3 * canvas.width * canvas.height);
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

export function startPlayer(root, zoom, cursors, time) {
  const parts = ["canvas", "p", "input", "button", "output", "select"];
  const [canvas, why, slider, button, clock, speed] = parts.map((name) => root.querySelector(name));
  const duration = Number(slider.max);
  const frameLength = Number(slider.dataset.frameS);
  const seconds = new Map(); // second -> {request, chunk}; `chunk` is there once it has arrived
  let playing, lastTick, animation;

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
    why.hidden = false;
    canvas.hidden = true;
  }

  function load() {
    const now = Math.floor(time);
    const last = Math.min(now + AHEAD_S, Math.floor(duration));
    keepSeconds(now - 1, last);
    for (let second = now; second <= last; second++) {
      if (seconds.has(second)) continue;
      const slot = { request: new AbortController() };
      seconds.set(second, slot);
      fetchSecond(canvas, second, slot.request.signal).then(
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
    clock.textContent = `${time.toFixed(2)} / ${duration.toFixed(1)} s`;
    for (const cursor of cursors) cursor.location = time;
  }

  // Once the cursor leaves the stretch of wave on show, turn to the next, at the same zoom.
  function follow() {
    if (time >= zoom.start && time <= zoom.end) return;
    const span = zoom.end - zoom.start;
    const start = Math.max(Math.min(time - span / 10, duration - span), 0);
    zoom.setv({ start, end: start + span });
  }

  function seek(to) {
    time = Math.min(Math.max(to, 0), duration);
    follow();
    draw();
  }

  function tick(now) {
    // While frames are late the clock waits, so that the cursor never runs ahead of the face.
    const ready = canvas.hidden || currentChunk();
    seek(time + (ready ? ((now - (lastTick ?? now)) / 1000) * speed.value : 0));
    lastTick = now;
    if (time < duration) animation = requestAnimationFrame(tick);
    else setPlaying(false);
  }

  function setPlaying(wanted) {
    playing = wanted;
    button.textContent = playing ? "Pause" : "Play";
    cancelAnimationFrame(animation);
    lastTick = undefined;
    if (playing && time >= duration) seek(0);
    if (playing) animation = requestAnimationFrame(tick);
  }

  button.onclick = () => setPlaying(!playing);
  slider.oninput = () => seek(slider.valueAsNumber);
  slider.onkeydown = (event) => {
    const frames = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (frames) seek((Math.round(time / frameLength) + frames) * frameLength);
    else if (event.key === " ") setPlaying(!playing);
    else return;
    event.preventDefault();
  };
  document.addEventListener("visibilitychange", () => setPlaying(false));
  draw();
  return { seek, time: () => time };
}
