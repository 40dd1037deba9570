// A chain's kernels for a single step.
#include "chain.h"

namespace jaxphylo {
namespace {

// A copy of the mate and lengths among the inputs, which the chain may edit.
template <class T>
struct Shape {
  explicit Shape(const Array* in)
      : mate(in[0].as<int32_t>(), in[0].as<int32_t>() + HalfEdges::in_use(in[0].as<int32_t>(), in[0].dim(0))), lengths(in[1].as<T>(), in[1].as<T>() + in[0].dim(0)) {}
  Chain<T> chain(const Call& call, bool cached = true) {
    return {call, call.out[0].dim(0), mate.data(), lengths.data(), int(mate.size()), cached};
  }
  // The half-edge itself, or the other end of a tip's branch; -1 if there is no such half-edge.
  int inner_end(int half_edge) const {
    if (unsigned(half_edge) >= mate.size()) return -1;
    return half_edge < HalfEdges::taxa_of(mate.size()) ? mate[half_edge] : half_edge;
  }
  std::vector<int32_t> mate;
  std::vector<T> lengths;
};

// Inputs: the cursor, then mate and lengths of the current and of the proposed tree.
template <class T>
struct Revise {
  static bool run(const Call& call) {
    Shape<T> shape(call.in + 1);
    Chain<T> chain = shape.chain(call);
    if (!chain.open()) return false;
    EACH(half_edge, chain.edges.half_edges()) chain.edit(half_edge, call.in[3].as<int32_t>()[half_edge], call.in[4].as<T>()[half_edge]);
    const int root = shape.inner_end(*call.in[0].as<int32_t>());
    if (root < 0 || !chain.is_tree()) return false;
    chain.score(root), chain.write_totals(call.out[0].as<T>());
    chain.undo(), chain.close();
    return true;
  }
};

// Inputs: mate and lengths.
template <class T>
struct WholeTree {
  static bool run(const Call& call) {
    Shape<T> shape(call.in);
    Chain<T> chain = shape.chain(call, false);
    if (!chain.open()) return false;
    chain.score(chain.edges.taxa), chain.write_totals(call.out[0].as<T>());
    return true;
  }
};

// Inputs: the cursor, mate and lengths. Results: the totals, and [parts, 2] derivatives.
template <class T>
struct BranchDerivatives {
  static bool run(const Call& call) {
    Shape<T> shape(call.in + 1);
    Chain<T> chain = shape.chain(call);
    const int root = shape.inner_end(*call.in[0].as<int32_t>());
    if (root < 0 || !chain.open()) return false;
    T* out = call.out[1].as<T>();
    for (const Score& score : chain.score(root, true)) *out++ = score.slope, *out++ = score.second_derivative;
    chain.write_totals(call.out[0].as<T>()), chain.close();
    return true;
  }
};

}  // namespace

bool revise(const Call& call) { return by_type<Revise>(call, call.out[0]); }
bool whole_tree(const Call& call) { return by_type<WholeTree>(call, call.out[0]); }
bool branch_derivatives(const Call& call) { return by_type<BranchDerivatives>(call, call.out[0]); }

// Its result is memory as it comes.
bool room(const Call&) { return true; }

}  // namespace jaxphylo
