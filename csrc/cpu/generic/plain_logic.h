// Three-input logic for instruction sets that have two-input instructions only.
HD_HOT Bits xor3(Bits a, Bits b, Bits c) { return a ^ b ^ c; }
HD_HOT Bits select(Bits mask, Bits a, Bits b) { return b ^ (mask & (a ^ b)); }
HD_HOT Bits majority(Bits a, Bits b, Bits c) { return select(a ^ b, c, a); }

// Adds a and b to the one-bit counters in `sum`, and returns the carry.
HD_HOT Bits full_add(Bits& sum, Bits a, Bits b) {
  const Bits odd = a ^ b, carry = select(odd, sum, a);
  sum ^= odd;
  return carry;
}
