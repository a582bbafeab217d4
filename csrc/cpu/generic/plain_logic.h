// `select` for instruction sets that have two-input logic only.
HD_HOT Bits select(Bits mask, Bits a, Bits b) { return b ^ (mask & (a ^ b)); }

#include "select_logic.h"
