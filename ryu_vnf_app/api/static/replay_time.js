// Times of a replay, which count from its start.

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const TICKS = [
  ...[1, 2, 5, 10, 15, 30].flatMap((count) => [count, count * MINUTE]),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 60, 120, 365].map((count) => count * DAY),
].sort((a, b) => a - b);

// Such as "2 d 6 h".
function duration(seconds) {
  const parts = [];
  let rest = Math.round(seconds * 1000) / 1000;
  for (const [unit, length] of [["d", DAY], ["h", HOUR], ["min", MINUTE]]) {
    if (rest >= length) parts.push(`${Math.floor(rest / length)} ${unit}`);
    rest %= length;
  }
  if (rest > 0) parts.push(`${amount(rest)} s`);
  return parts.join(" ") || "0 s";
}

// At most `most` round times.
function timeTicks([from, until], most) {
  const every = TICKS.find((length) => (until - from) / length <= most) ?? (until - from) / most;
  const ticks = [];
  for (let count = Math.ceil(from / every); count * every <= until; count++) ticks.push(count * every);
  return ticks;
}

function stepAt(times, time) {
  const next = times.findIndex((start) => start > time);
  return next < 0 ? times.length - 2 : Math.max(0, next - 1);
}
