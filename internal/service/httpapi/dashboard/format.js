// Numbers as an operator reads them.

const formatter = options => new Intl.NumberFormat("en", options).format;
const threeDigits = formatter({maximumSignificantDigits: 3});

export const whole = formatter({maximumFractionDigits: 0});
export const compact = formatter({notation: "compact", maximumSignificantDigits: 3});

export const duration = ms => ms < 1000 ? `${threeDigits(ms)} ms` : `${threeDigits(ms / 1000)} s`;

export function bytes(count) {
  if (count < 1024) return `${count} B`;
  if (count < 2 ** 20) return `${threeDigits(count / 1024)} KiB`;
  return count < 2 ** 30 ? `${threeDigits(count / 2 ** 20)} MiB` : `${threeDigits(count / 2 ** 30)} GiB`;
}

export const clock = offMs => `clock ${duration(Math.abs(offMs))} ${offMs > 0 ? "ahead" : "behind"}`;

export const members = numbers => `${numbers.length === 1 ? "member" : "members"} ${numbers.join(", ")}`;
