// Line drawings on a grid of 24.

import { h } from "./dom.js";

const RING = "M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18z";
const SHIELD = "M12 3l7.5 2.8v5.7c0 4.5-3 7.9-7.5 9.5-4.5-1.6-7.5-5-7.5-9.5V5.8z";
const PATHS = {
  good: `${RING}M8.3 12.3l2.5 2.5 4.9-5.3`,
  warn: "M12 4l9 15.5H3zM12 10v4.2M12 16.9v.1",
  bad: "M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM9.2 9.2l5.6 5.6M14.8 9.2l-5.6 5.6",
  info: `${RING}M12 11v5.5M12 7.7v.1`,
  busy: "M12 3a9 9 0 1 0 9 9",
  shield: `${SHIELD}M8.8 12l2.3 2.3 4.2-4.6`,
  check: "M5 12.5l4.5 4.5L19 7.5",
  cross: "M6 6l12 12M18 6L6 18",
  plus: "M12 5v14M5 12h14",
  overview: "M3 12h4l2.5-7 5 14 2.5-7h4",
  folder: "M3.5 6.5a1 1 0 0 1 1-1h5l2 2.5h8a1 1 0 0 1 1 1v9a1 1 0 0 1-1 1h-15a1 1 0 0 1-1-1z",
  file: "M6 3.5h8l4.5 4.5v12.5H6zM13.5 3.5v5h5",
  bucket: "M4.5 6.5c0-3.3 15-3.3 15 0s-15 3.3-15 0l2 12c.5 2.6 10.5 2.6 11 0l2-12",
  lab: "M8.5 3.5h7M10 3.5v6L4.7 19a1 1 0 0 0 .9 1.5h12.8a1 1 0 0 0 .9-1.5L14 9.5v-6M7.3 15h9.4",
  disk: "M3.5 14l2.5-8.5h12l2.5 8.5v4.5h-17zM3.5 13.5h17M16.5 16h.6",
  upload: "M12 15.5v-11M7.5 9L12 4.5 16.5 9M4.5 15.5v4h15v-4",
  download: "M12 4.5v11M7.5 11l4.5 4.5 4.5-4.5M4.5 15.5v4h15v-4",
  trash: "M4.5 7h15M9.5 7V4h5v3M6.5 7l.8 13h9.4l.8-13M10.3 11v5.5M13.7 11v5.5",
  repair: "M19.5 12a7.5 7.5 0 1 1-2.5-5.6l2.5 2.3M19.5 4v4.7h-4.7",
  restore: "M4.5 12A7.5 7.5 0 1 0 7 6.4L4.5 8.7M4.5 4v4.7h4.7M12 8.5V12l2.5 1.7",
  search: "M10.5 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13zM15.3 15.3L20 20",
  lock: "M5.5 10.5h13V20h-13zM8 10.5V8a4 4 0 0 1 8 0v2.5",
  theme: `${RING}M12 3v18M12 8l6.5-2M12 13l8.5-2.7M12 18l8.3-2.7`,
  leave: "M10 4.5H5v15h5M10 12h10M16 8l4 4-4 4",
  bell: "M5 17h14l-1.5-2.5V10a5.5 5.5 0 0 0-11 0v4.5zM10.3 20h3.4",
  settings: "M4 7.5h9M17 7.5h3M4 16.5h3M11 16.5h9M13 5h4v5h-4zM7 14h4v5H7z",
  link: "M9.5 14.5l5-5M11 7l1.8-1.8a4.2 4.2 0 0 1 6 6L17 13M13 17l-1.8 1.8a4.2 4.2 0 0 1-6-6L7 11",
  bolt: "M13 3L5.5 13.5H11L10.5 21 18.5 10H13z",
};

export const icon = (name) =>
  h(
    "svg.icon",
    { class: name === "busy" && "spin", viewBox: "0 0 24 24", "aria-hidden": true },
    h("path", { d: PATHS[name] }),
  );
