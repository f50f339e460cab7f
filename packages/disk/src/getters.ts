/** The members of a backend that change while it is open. */
type Getters = { readonly geometry?: () => unknown; readonly bytesBounced?: () => unknown };
type Members<Given> = { readonly [Key in keyof Given]: Given[Key] extends () => infer Value ? Value : never };

const GETTERS = Symbol("getters");

const descriptorOf = (key: keyof Getters): PropertyDescriptor => ({
  enumerable: true,
  configurable: true,
  get(this: { [GETTERS]: Getters }) {
    return this[GETTERS][key]?.();
  },
});
const DESCRIPTORS = { geometry: descriptorOf("geometry"), bytesBounced: descriptorOf("bytesBounced") };

/**
 * Adds getters to a backend. V8 puts those of an object literal in its old generation, from where they keep a closed
 * stack and all its buffers alive until the next full collection.
 */
export function withGetters<Backend extends object, Given extends Getters>(
  getters: Given,
  backend: Backend,
): Backend & Members<Given> {
  Object.defineProperty(backend, GETTERS, { value: getters });
  for (const key of Object.keys(getters) as (keyof Getters)[]) Object.defineProperty(backend, key, DESCRIPTORS[key]);
  return backend as Backend & Members<Given>;
}
