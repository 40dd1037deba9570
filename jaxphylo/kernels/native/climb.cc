// A phase of a parsimony search: the steps of `Criterion.step_by_step` in one call.
#include "chunk.h"
#include "cut.h"

namespace jaxphylo {
namespace {

// The inputs are the arrays of `Climb`, the screen, the planes with their masks, and each level's weight.
enum { kCuts, kAllowances, kOffsets, kHandicaps, kSlack, kChecked, kSteps, kMate, kScreen, kPlanes = kScreen + 4, kValues = kPlanes + 3 };

// As `regraft` in trees/half_edges.py.
void regraft(int32_t* mate, const Wiring& wiring, int cut, int target) {
  if (target == cut) return;
  const int first = wiring.turn(cut), second = wiring.turn(first);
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
    const int slots = in[kMate].dim(0), branches = slots / 2, levels = in[kValues].dim(0), steps = *in[kSteps].as<int32_t>();
    int32_t* const mate = call.out[0].as<int32_t>();
    std::copy_n(in[kMate].as<int32_t>(), slots, mate);
    const Wiring wiring{mate, Wiring::taxa_of(slots)};
    const int taxa = wiring.taxa;
    static thread_local Scratch<int> space;
    int *const children = space.reserve(10 * taxa + slots + levels), *const before = children + 10 * taxa, *const totals = before + slots;
    if (!wiring.in_range()) return false;

    const bool checked = *in[kChecked].as<bool>() && steps;
    const auto exact_score = [&](bool repeated) {
      if (!wiring.postorder(0, children, children + 2 * taxa, children + 4 * taxa)) return T(NAN);
      add_changes(children, taxa, in + kPlanes, repeated, totals);
      T score = 0;
      EACH(level, levels) score += totals[level] * in[kValues].as<T>()[level];
      return score;
    };
    T score = checked ? exact_score(false) : 0;
    Cut cut(wiring, screen);
    EACH(i, steps) {
      const int slot = in[kCuts].as<int32_t>()[i % branches], offset = in[kOffsets].as<int32_t>()[(i + i / branches) % branches];
      const float allowance = in[kAllowances].as<float>()[(7 * i + i / branches) % branches];
      if (unsigned(offset) > unsigned(slots)) return false;
      Reconnection best;
      if (!cut.rank(slot, in[kHandicaps].as<float>() + offset, allowance + *in[kSlack].as<float>(), true, &best, 1))
        return false;
      if (best.change == kNever) continue;
      if (checked) std::copy_n(mate, slots, before);
      regraft(mate, wiring, slot, best.near), regraft(mate, wiring, mate[slot], best.far);
      if (!checked) continue;
      if (const T found = exact_score(true); found <= score + allowance) score = found;
      else std::copy_n(before, slots, mate);
    }
    return true;
  }
};

}  // namespace

bool climb(const Call& call) { return by_type<Climb>(call, call.in[kValues]); }

}  // namespace jaxphylo
