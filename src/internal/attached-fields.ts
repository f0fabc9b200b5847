/**
 * A base class that attaches its subclass's private fields to an existing object. No reflection,
 * comparison or clone sees them, and they cost a tenth of an entry in a `WeakMap`.
 */
export class AttachedFields {
  constructor(host: object) {
    // biome-ignore lint/correctness/noConstructorReturn: the fields are added to what it returns
    return host;
  }
}
