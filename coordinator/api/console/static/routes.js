// Addresses within the console. Names travel as a query in the fragment, where `..` means nothing.

export function link(view, parameters = {}) {
  const query = new URLSearchParams(
    Object.entries(parameters).filter(([, value]) => value),
  ).toString();
  return `#/${view}${query && "?"}${query}`;
}

export function go(view, parameters) {
  location.hash = link(view, parameters);
}

export function currentRoute() {
  const [, view = "", query] = location.hash.match(/^#\/([^?]*)\??(.*)$/s) ?? [];
  return { view: view || "overview", parameters: Object.fromEntries(new URLSearchParams(query)) };
}
