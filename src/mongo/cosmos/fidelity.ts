import type { Route } from '../route.js';

/** Says how to accept differences that may be the service's own doing. Judged by the first page of findings. */
export async function fidelityAdvice(route: Route): Promise<string[]> {
  if (route.source.server.dialect.keepsBytes && route.destination.server.dialect.keepsBytes) return [];
  for await (const page of route.context.ledger.findings(route.id, 'different')) {
    const variants = new Set(page.flatMap(({ value: { variant } }) => (variant && variant !== 'value' ? variant : [])));
    if (variants.size === 0) break;
    // A finding names only its gravest kind.
    const kinds = JSON.stringify(variants.has('number-type') ? ['field-order', 'number-type'] : ['field-order']);
    return [
      `Some documents differ only in field order or number types, which Cosmos DB may not keep. To accept that, set "tolerate": ${kinds} and run again.`,
    ];
  }
  return [];
}
