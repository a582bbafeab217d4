// The tokens of graphs; hdtorch/graphs/subtrees.py is its twin, and explains it. Graphs are read on
// the host, as texts are, so this is a plain function for ctypes, and no operator.
#include <vector>

#include "../format.h"

namespace hdtorch {
namespace {

// Counts how often each hash has come.
class Tally {
 public:
  void start(int64_t most) {
    for (mask_ = 15; mask_ < uint64_t(3 * most);) mask_ = 2 * mask_ + 1;
    counts_.assign(mask_ + 1, 0);
    if (hashes_.size() <= mask_) hashes_.resize(mask_ + 1);
  }

  // Adds it, and returns how often it came before.
  uint64_t add(uint64_t hash) {
    uint64_t at = hash & mask_;
    // One test, which is seldom true, where two would each be a coin toss.
    while (counts_[at] * uint64_t(hashes_[at] != hash) != 0) at = (at + 1) & mask_;
    hashes_[at] = hash;
    return counts_[at]++;
  }

 private:
  std::vector<uint64_t> hashes_, counts_;
  uint64_t mask_ = 0;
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
