// What is set for the whole cluster.

import { alertTargets } from "../parts/alerts.js";
import { accessKeys } from "../parts/keys.js";
import { heading } from "../ui/widgets.js";

export function settingsView() {
  const parts = [accessKeys(), alertTargets()];
  return {
    title: "Settings",
    refresh: () => parts.forEach((part) => part.refresh()),
    render: () => [
      heading("Settings", "Who may use the cluster, and who is told of trouble."),
      parts.map((part) => part.render()),
    ],
  };
}
