// The tokens of graphs; hdtorch/encoders/graphs/subtrees.py is its twin, and explains it. Graphs
// are read on the host, as texts are, so this is a plain function for ctypes, and no operator.
#include <algorithm>
#include <vector>

#include "../format.h"

namespace hdtorch {
namespace {

// Counts how often each hash has come.
class Tally {
 public:
  // A slot is free unless it was filled since this call, so no table is ever cleared. Small ones
  // are kept sparse, since a collision costs a mispredicted branch.
  void start(int64_t most) {
    const uint64_t size = std::max(2 * most, std::min<int64_t>(16 * most, 1024));
    for (mask_ = 15; mask_ < size;) mask_ = 2 * mask_ + 1;
    if (slots_.size() <= mask_) slots_.resize(mask_ + 1);
    zero_ += most_;
    most_ = most;
  }

  // Adds it, and returns how often it came before.
  uint64_t add(uint64_t hash) {
    for (uint64_t at = hash & mask_;; at = (at + 1) & mask_) {
      Slot& slot = slots_[at];
      const uint64_t count = std::max(slot.count, zero_) - zero_;
      // One test, which is seldom true, where two would each be a coin toss.
      if (count * uint64_t(slot.hash != hash) != 0) continue;
      slot = {hash, zero_ + count + 1};
      return count;
    }
  }

 private:
  struct Slot {
    uint64_t hash, count;
  };
  std::vector<Slot> slots_;
  uint64_t mask_ = 0, most_ = 0, zero_ = 0;  // Counts start from `zero_`, above all earlier ones.
};

struct Edge {
  int64_t source, target;
  uint64_t forth;  // The hash of its label.
};

}  // namespace

// The arrays are those of `Graphs`, which the caller has checked, and `out` is [nodes, rounds + 1].
extern "C" __attribute__((visibility("default"))) void hdtorch_subtrees(
    const int64_t* node_counts, const int64_t* edge_counts, const int64_t* ends,
    const uint64_t* node_labels, const uint64_t* edge_labels, int64_t* out, int64_t graphs,
    int64_t all_edges, int64_t rounds, int64_t directed) {
  Tally tally;
  std::vector<Edge> edges;
  std::vector<uint64_t> hashes, sums;
  const uint64_t turn = directed ? ~uint64_t{0} : 0;
  for (int64_t g = 0, e = 0; g < graphs; ++g) {
    const int64_t nodes = node_counts[g];
    int64_t distinct = 0;
    tally.start(edge_counts[g]);
    edges.resize(edge_counts[g]);
    for (const int64_t end = e + edge_counts[g]; e < end; ++e) {
      const int64_t a = ends[e], b = ends[all_edges + e], source = directed || a < b ? a : b;
      const Edge edge{source, a + b - source, mix((edge_labels ? edge_labels[e] : 0) - kGolden)};
      edges[distinct] = edge;
      distinct += tally.add(mix(uint64_t(source * nodes + edge.target) + edge.forth)) == 0;
    }
    edges.resize(distinct);
    hashes.resize(nodes);
    sums.resize(nodes);
    for (int64_t v = 0; v < nodes; ++v) sums[v] = node_labels[v] + kGolden;
    for (int64_t round = 0;; ++round) {
      tally.start(nodes);
      for (int64_t v = 0; v < nodes; ++v) {
        const uint64_t hash = hashes[v] = mix(sums[v]);
        out[v * (rounds + 1) + round] = int64_t((hash + tally.add(hash) * kGolden) >> 11);
        sums[v] = hash + kGolden;
      }
      if (round == rounds) break;
      for (const Edge& edge : edges) {
        sums[edge.target] += mix(hashes[edge.source] + edge.forth);
        sums[edge.source] += mix(hashes[edge.target] + (edge.forth ^ turn));
      }
    }
    node_labels += nodes;
    out += nodes * (rounds + 1);
  }
}

}  // namespace hdtorch
