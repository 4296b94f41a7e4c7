// Calls a script's function with an event, and gives the JSON of what it returns, or null to send nothing.

/* exported harness */
/**
 * @param {() => ((given: object) => any) | null} load Runs the script's top level anew, and gives its function.
 * @param {boolean} isVersion
 */
function harness(load, isVersion) {
  const ignore = () => {};
  Object.assign(globalThis, { console: { log: ignore, info: ignore, warn: ignore, error: ignore, debug: ignore } });
  Object.freeze(globalThis);

  /**
   * @param {string} key
   * @param {unknown} value
   */
  function finite(key, value) {
    if (typeof value === "number" && !Number.isFinite(value)) throw new RangeError(`\`${key}\` is ${value}, which JSON cannot hold`);
    return value;
  }

  return (/** @type {string} */ facts, /** @type {string} */ data) => {
    const entry = load();
    if (!entry) throw new TypeError(`it must declare \`function ${isVersion ? "transform(event)" : "handler(webhook)"}\``);
    if (!facts) return null;

    const event = JSON.parse(facts);
    event.data = JSON.parse(data);
    let result = entry(isVersion ? event : { payload: event.data, eventType: event.type });
    if (result instanceof Promise) throw new TypeError("it must not be async");
    if (isVersion ? result === null : result?.cancel) return null;
    if (!isVersion) {
      const set = ["url", "method", "headers"].find((name) => result?.[name] !== undefined);
      if (set) throw new TypeError(`it cannot set \`${set}\``);
      result = result?.payload;
    }
    const text = JSON.stringify(result);
    if (text?.[0] !== "{") throw new TypeError(`it must return ${isVersion ? "an object, or null" : "the webhook, with an object as `payload`"}`);
    if (text.includes("null")) JSON.stringify(result, finite);
    return text;
  };
}
