import { html } from './html.js';

/** Fetches the live page every second. Without an answer it takes back all that was true only of that moment. */
export const LIVE_SCRIPT = html`<script>
  const [EVERY_MS, PATIENCE_MS] = [1000, 6000];
  const main = document.querySelector('main');
  let answeredAt = Date.now();

  function show(page) {
    const next = page.querySelector('main');
    const parts = [...next.children];
    if (parts.length !== main.children.length) main.replaceChildren(...parts);
    else parts.forEach((part, at) => part.isEqualNode(main.children[at]) || main.children[at].replaceWith(part));
    main.className = next.className;
    document.title = page.title;
    answeredAt = Date.now();
  }

  function showSilence() {
    const header = main.querySelector('header');
    for (const claim of main.querySelectorAll('.now')) claim.remove();
    const notice = Object.assign(document.createElement('p'), { className: 'now warning' });
    header.append(notice);
    if (main.className === 'final') {
      notice.textContent = 'docferry has stopped serving this page.';
      return;
    }
    const seconds = Math.round((Date.now() - answeredAt) / 1000);
    notice.textContent = 'The last answer came ' + seconds + ' s ago. Ask docferry status.';
    main.className = 'stale';
    header.className = 'bad';
    document.title = header.querySelector('h1').textContent = 'docferry does not answer, so the state is not known.';
  }

  async function refresh() {
    try {
      const response = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
      show(new DOMParser().parseFromString(await response.text(), 'text/html'));
    } catch {
      showSilence();
    }
    setTimeout(refresh, EVERY_MS);
  }

  // Timers pause in a hidden tab and on a sleeping machine, so the clock decides too.
  const checkClock = () => Date.now() - answeredAt > PATIENCE_MS && showSilence();
  document.addEventListener('visibilitychange', checkClock);
  setInterval(checkClock, EVERY_MS);
  setTimeout(refresh, EVERY_MS);
</script>`;
