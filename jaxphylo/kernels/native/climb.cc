// A phase of a parsimony search: the steps of `Criterion.step_by_step` in one call.
#include "chunk.h"
#include "cut.h"

namespace jaxphylo {
namespace {

// The inputs are the arrays of `Climb`, the screen, the planes with their masks, and each level's weight.
enum { kCuts, kAllowances, kOffsets, kHandicaps, kSlack, kChecked, kSteps, kMate, kScreen, kPlanes = kScreen + 4, kValues = kPlanes + 3 };

// As `regraft` in trees/half_edges.py.
void regraft(int32_t* mate, const HalfEdges& edges, int cut, int target) {
  if (target == cut) return;
  const int first = edges.turn(cut), second = edges.turn(first);
  const int pairs[3][2] = {{mate[first], mate[second]}, {first, target}, {second, mate[target]}};
  for (const auto& pair : pairs) mate[pair[0]] = pair[1], mate[pair[1]] = pair[0];
}

template <class T>
struct Climb {
  static bool run(const Call& call) {
    return with_folded_screen(call.in + kScreen, [&](const auto& screen) { return run(call, screen); });
  }

  template <class Screen>
  static bool run(const Call& call, const Screen& screen) {
    const Array* const in = call.in;
    const int half_edges = in[kMate].dim(0), branches = half_edges / 2, levels = in[kValues].dim(0), steps = *in[kSteps].as<int32_t>();
    int32_t* const mate = call.out[0].as<int32_t>();
    std::copy_n(in[kMate].as<int32_t>(), half_edges, mate);
    const HalfEdges edges{mate, HalfEdges::taxa_of(half_edges)};
    const int taxa = edges.taxa;
    static thread_local Scratch<int> space;
    int *const children = space.reserve(10 * taxa + half_edges + levels), *const before = children + 10 * taxa, *const totals = before + half_edges;
    if (!edges.in_range()) return false;

    const bool checked = *in[kChecked].as<bool>() && steps;
    const auto exact_score = [&](bool repeated) {
      if (!edges.postorder(0, children, children + 2 * taxa, children + 4 * taxa)) return T(NAN);
      add_changes(children, taxa, in + kPlanes, repeated, totals);
      T score = 0;
      EACH(level, levels) score += totals[level] * in[kValues].as<T>()[level];
      return score;
    };
    T score = checked ? exact_score(false) : 0;
    Cut cut(edges, screen);
    EACH(i, steps) {
      const int half_edge = in[kCuts].as<int32_t>()[i % branches], offset = in[kOffsets].as<int32_t>()[(i + i / branches) % branches];
      const float allowance = in[kAllowances].as<float>()[(7 * i + i / branches) % branches];
      if (unsigned(offset) > unsigned(half_edges)) return false;
      Reconnection best;
      if (!cut.rank(half_edge, in[kHandicaps].as<float>() + offset, allowance + *in[kSlack].as<float>(), true, &best, 1))
        return false;
      if (best.change == kNever) continue;
      if (checked) std::copy_n(mate, half_edges, before);
      regraft(mate, edges, half_edge, best.near), regraft(mate, edges, mate[half_edge], best.far);
      if (!checked) continue;
      if (const T found = exact_score(true); found <= score + allowance) score = found;
      else std::copy_n(before, half_edges, mate);
    }
    return true;
  }
};

}  // namespace

bool climb(const Call& call) { return by_type<Climb>(call, call.in[kValues]); }

}  // namespace jaxphylo
