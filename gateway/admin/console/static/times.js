// The server speaks UTC. These turn its times into the reader's zone, and back.

const DAY = { year: "numeric", month: "short", day: "numeric" };
const MINUTE = { hour: "numeric", minute: "2-digit" };
const SECOND = { ...MINUTE, second: "2-digit" };
const formatter = (options) => new Intl.DateTimeFormat(undefined, options);
const FORMATS = {
  day: formatter(DAY),
  minute: formatter({ ...DAY, ...MINUTE }),
  second: formatter({ month: "short", day: "numeric", ...SECOND }),
  clock: formatter(SECOND),
};
const IN_FULL = formatter({ dateStyle: "full", timeStyle: "long" });

export function localize(root) {
  for (const element of root.querySelectorAll("time[data-shape]")) {
    const moment = new Date(element.dateTime);
    element.title = IN_FULL.format(moment);
    const format = FORMATS[element.dataset.shape];
    if (format) element.textContent = format.format(moment);
  }
  for (const input of root.querySelectorAll("input[data-instant]")) {
    const moment = new Date(input.dataset.instant);
    if (Number.isNaN(moment.getTime())) continue;
    const onTheWall = new Date(moment - moment.getTimezoneOffset() * 60000).toISOString();
    input.value = onTheWall.slice(0, input.type === "date" ? 10 : 16);
  }
}

// A form's fields, each date or time in it as an instant. A date stands for the end of that day.
export function withInstants(form) {
  const fields = new URLSearchParams(new FormData(form));
  for (const input of form.querySelectorAll("input[data-instant]")) {
    const moment = new Date(input.type === "date" ? `${input.value}T23:59:59` : input.value);
    if (!Number.isNaN(moment.getTime())) fields.set(input.name, moment.toISOString());
  }
  return fields;
}
