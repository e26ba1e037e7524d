// Keeps the page current. Once a second the daemon sends the new HTML of each element that changed.
(() => {
  const SILENCE_MS = 3000;
  const [underlying, expiry] = ["underlying", "expiry"].map((id) => document.getElementById(id));
  let events, watchdog;

  const setDisconnected = (disconnected) => document.body.classList.toggle("disconnected", disconnected);

  function expectEvent() {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => {
      setDisconnected(true);
      connect();
    }, SILENCE_MS);
  }

  function redraw(event) {
    for (const [id, html] of Object.entries(JSON.parse(event.data))) {
      document.getElementById(id).innerHTML = html;
    }
    setDisconnected(false);
    expectEvent();
    document.dispatchEvent(new Event("redrawn"));
  }

  function connect() {
    events?.close();
    clearTimeout(watchdog);
    // A browser allows six connections to one host, so a hidden tab gives up its own.
    if (document.hidden) return setDisconnected(true);
    events = new EventSource(`page/events${location.search}`);
    events.onmessage = redraw;
    events.onerror = () => {
      events.close();
      setDisconnected(true);
    };
    expectEvent();
  }

  function choose(choice) {
    history.replaceState(null, "", `?${new URLSearchParams(choice)}`);
    connect();
  }

  underlying.onchange = () => choose({ underlying: underlying.value });
  expiry.onchange = () => choose({ underlying: underlying.value, expiry: expiry.value });
  document.addEventListener("visibilitychange", connect);
  connect();
})();
