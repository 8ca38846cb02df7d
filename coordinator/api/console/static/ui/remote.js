// A value that comes from the coordinator: loading, loaded or failed.

import { redraw } from "./dom.js";

export class Remote {
  value;
  error;
  #fetch;
  #turn = 0;
  #isBusy = false;

  constructor(fetch) {
    this.#fetch = fetch;
  }

  /** The old value stays on show meanwhile. Only the latest call's answer counts. */
  async load() {
    const turn = ++this.#turn;
    this.#isBusy = true;
    let outcome;
    try {
      outcome = { value: await this.#fetch(), error: undefined };
    } catch (error) {
      outcome = { error };
    }
    if (turn !== this.#turn) return;
    this.#isBusy = false;
    Object.assign(this, outcome);
    redraw();
  }

  /** For polling, which must not pile requests on a slow coordinator. */
  async refresh() {
    if (!this.#isBusy) await this.load();
  }

  clear() {
    this.#turn++;
    this.#isBusy = false;
    this.value = this.error = undefined;
    redraw();
  }

  /** For when the question has changed, and the old value would mislead. */
  restart() {
    this.clear();
    return this.load();
  }
}
