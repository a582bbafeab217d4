// Adders from `select`.
HD_HOT Bits majority(Bits a, Bits b, Bits c) { return select(a ^ b, c, a); }

// Adds a and b to the one-bit counters in `sum`, and returns the carry.
HD_HOT Bits full_add(Bits& sum, Bits a, Bits b) {
  const Bits odd = a ^ b, carry = select(odd, sum, a);
  sum ^= odd;
  return carry;
}
