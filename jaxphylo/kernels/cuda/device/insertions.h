// The twin of `insertion_costs` in native/rearrange.cc, as a job. A worker takes a word of 32
// characters through the whole tree; then it adds up all the words' costs for some half-edges.
#pragma once
#include "jobs.h"
#include "topology.h"

namespace jaxphylo {

struct InsertionNotice {
  const int32_t *mate, *states;
  const uint32_t *tips, *weights;
  const float* values;
  const int* order;  // inner half-edges from the cut outwards: `near` of them on its side, `count` in all
  float* costs;      // infinite where there is no place
  int taxa, cut, near, count, rows, chunks, levels;
};

inline bool insertion_costs(const Call& call) {
  const HalfEdges edges{call.in[0].as<int32_t>(), HalfEdges::taxa_of(call.in[0].dim(0))};
  const int cut = *call.in[1].as<int32_t>(), taxa = edges.taxa;
  if (unsigned(cut) >= unsigned(edges.half_edges()) || !edges.in_range()) return false;
  int* const order = Scratch<int>().reserve(2 * taxa);
  const int near = edges.preorder(cut, order, 0, order + taxa), count = edges.preorder(edges.mate[cut], order, near, order + taxa);
  if (near < 0 || count < 0) return false;

  float* const costs = call.out[0].as<float>();
  int32_t* const sides = call.out[1].as<int32_t>();
  std::fill_n(costs, edges.half_edges(), INFINITY), std::fill_n(sides, edges.half_edges(), 0);
  costs[cut] = 0;
  for (int i = 1; i < near; ++i) {
    const int from = edges.mate[order[i]], side = from == edges.turn(cut) ? 1 : edges.turn(from) == cut ? 2 : sides[from];
    for (int half_edge = edges.turn(order[i]); half_edge != order[i]; half_edge = edges.turn(half_edge)) costs[half_edge] = 0, sides[half_edge] = side;
  }
  post(kInsertions, InsertionNotice{edges.mate, call.in[3].as<int32_t>(), call.in[2].as<uint32_t>(), call.in[4].as<uint32_t>(),
                                    call.in[5].as<float>(), order, costs, taxa, cut, near, count, call.in[2].dim(1),
                                    call.in[3].dim(0), call.in[5].dim(0)});
  return true;
}

class Inserter {
  static constexpr int kWords = 8;

 public:
  INLINE Inserter(Space space, int me)
      : n_(team().notice_of<InsertionNotice>()), edges_{n_.mate, n_.taxa}, me_(me), most_(n_.states[0]),
        costs_(space.take<float>(edges_.half_edges() * kWorkers)), sets_(space.take<uint32_t>(size_t(2 * n_.taxa) * most_ * kWorkers)) {}

  INLINE void work(int phase) {
    const int words = n_.chunks * kWords;
    if (phase == 0 && me_ < words) {
      EACH(half_edge, edges_.half_edges()) costs_[half_edge * kWorkers + me_] = 0;
      for (int word = me_; word < words; word += kWorkers) add_word(word / kWords, word % kWords);
    }
    for (int half_edge = me_; phase == 1 && half_edge < edges_.half_edges(); half_edge += kWorkers) {
      float sum = n_.costs[half_edge];
      if (sum == 0) EACH(i, std::min(words, kWorkers)) sum += costs_[half_edge * kWorkers + i];
      n_.costs[half_edge] = sum;
    }
  }

 private:
  struct Set {
    const uint32_t* first;
    int step;
    INLINE uint32_t operator[](int s) const { return first[s * step]; }
  };
  INLINE uint32_t* room(int number) const { return sets_ + size_t(number) * most_ * kWorkers + me_; }
  INLINE Set down(int half_edge) const {
    return edges_.is_tip(half_edge) ? Set{tips_ + size_t(half_edge) * n_.rows * kWords, kWords} : Set{room(edges_.inner(half_edge)), kWorkers};
  }
  INLINE Set up(int half_edge) const { return {room(n_.taxa + (edges_.is_tip(half_edge) ? n_.taxa - 2 : edges_.inner(half_edge))), kWorkers}; }

  INLINE uint32_t meeting(Set a, Set b) const {
    uint32_t meet = 0;
    EACH(s, states_) meet |= a[s] & b[s];
    return meet;
  }
  INLINE Set join(Set a, Set b, Set to) const {
    const uint32_t apart = ~meeting(a, b);
    EACH(s, states_) const_cast<uint32_t*>(to.first)[s * kWorkers] = (a[s] & b[s]) | (apart & (a[s] | b[s]));
    return to;
  }

  INLINE void add_word(int chunk, int word) {
    states_ = n_.states[chunk], tips_ = n_.tips + word;
    if (!states_) return;
    EACH(before, chunk) tips_ += n_.states[before] * kWords;
    for (int i = n_.count; i--;) {
      const int once = edges_.turn(n_.order[i]);
      join(down(n_.mate[once]), down(n_.mate[edges_.turn(once)]), down(n_.order[i]));
    }
    const auto charge = [&](int half_edge, Set branch) {
      const uint32_t apart = ~meeting(branch, down(n_.mate[n_.cut]));
      EACH(level, n_.levels)
        costs_[half_edge * kWorkers + me_] += n_.values[level] * count_bits(apart & n_.weights[(chunk * n_.levels + level) * kWords + word]);
    };
    charge(n_.cut, down(n_.cut));
    EACH(i, n_.near) EACH(side, 2) {
      const int once = edges_.turn(n_.order[i]), twice = edges_.turn(once), half_edge = side ? twice : once, far = n_.mate[half_edge];
      const Set sibling = down(n_.mate[side ? once : twice]), above = join(i ? up(n_.order[i]) : sibling, sibling, up(far));
      if (i) charge(half_edge, join(above, down(far), {room(2 * n_.taxa - 1), kWorkers}));
    }
  }

  const InsertionNotice& n_;
  const HalfEdges edges_;
  const int me_, most_;
  float* const costs_;
  uint32_t* const sets_;
  const uint32_t* tips_;
  int states_;
};

}  // namespace jaxphylo
