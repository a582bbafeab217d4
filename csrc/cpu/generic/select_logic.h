// Adders from `select`.
HD_HOT Bits majority(Bits a, Bits b, Bits c) { return select(a ^ b, c, a); }

HD_HOT Bits add_pair(Bits& sum, Bits a, Bits odd, Bits flip) {
  odd ^= flip;
  const Bits carry = select(odd, sum, a);
  sum ^= odd;
  return carry;
}

HD_HOT Bits full_add(Bits& sum, Bits a, Bits b) { return add_pair(sum, a, a, b); }
