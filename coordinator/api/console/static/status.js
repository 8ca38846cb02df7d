// The cluster's status, which every view shares.

import { get } from "./api/admin.js";
import { Remote } from "./ui/remote.js";

// A coordinator that hangs must not leave an old "healthy" on show for long.
const TIMEOUT_MS = 10_000;

export const status = new Remote(() => get("status", {}, TIMEOUT_MS));

export const HEALTH_TONES = { healthy: "good", degraded: "warn", critical: "bad" };
