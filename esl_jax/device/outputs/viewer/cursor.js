// Shows what the server says lies under the cursor, over the 3D view and over the picture. viser has no such event.
addEventListener("DOMContentLoaded", () => {
  const tip = document.body.appendChild(document.createElement("div"));
  tip.id = "esl-cursor";
  tip.style.cssText = `position: fixed; z-index: 1000; display: none; padding: 3px 7px; border-radius: 4px;
    background: #000d; color: #fff; font: 13px sans-serif; white-space: pre; pointer-events: none`;
  let cursor = null;
  addEventListener("pointermove", (event) => (cursor = event.buttons ? null : event), true);
  document.documentElement.addEventListener("pointerleave", () => (cursor = null));

  async function ask({ clientX, clientY }) {
    const under = document.elementFromPoint(clientX, clientY);
    const client = document.querySelector("[data-esl-client]")?.dataset.eslClient;
    if (!under?.matches("canvas, img") || client === undefined) return "";
    const box = under.getBoundingClientRect();
    const [x, y] = [(clientX - box.left) / box.width, (clientY - box.top) / box.height];
    const query = new URLSearchParams({ client, x, y, over: under.matches("img") ? "picture" : "scene" });
    return (await fetch(`cursor?${query}`, { cache: "no-store" })).text();
  }

  async function follow() {
    const at = cursor;
    tip.textContent = at ? await ask(at).catch(() => "") : "";
    tip.style.display = tip.textContent ? "block" : "none";
    if (at) {
      tip.style.left = `${Math.min(at.clientX + 14, innerWidth - tip.offsetWidth - 4)}px`;
      tip.style.top = `${Math.min(at.clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
    }
    setTimeout(follow, 100);
  }
  follow();
});
