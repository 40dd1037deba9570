// Parsimony with step matrices. The inputs are the children, the arrays of `StepCharacters`, and `collapsed`.
#include "characters.h"

using namespace jaxphylo;

KERNEL(kWorkers) {
  const Array shape = Item{launch, 0}[1];
  const int taxa = shape.dim(0), states = shape.dim(1), characters = shape.dim(2);
  Space space = space_of(launch);
  const Column<int> applicable(space, 2 * taxa), lean(space, 2 * taxa);  // as in portable/parsimony.py
  const Column<Real> least(space, 2 * taxa * states);
  each_lane(launch, characters, [&](const Item& item, int character) {
    const Joins joins(item[0]);
    const Real *const tips = item[1].as<Real>() + character, *const costs = item[3].as<Real>() + character;
    const bool *const gaps = item[2].as<bool>() + character, is_rooted = item[4].as<bool>()[character];
    const auto best = [&](int node, auto extra) {
      Real found = INFINITY;
      EACH(s, states) found = std::min(found, least[node * states + s] + extra(s));
      return found;
    };
    const auto nothing = [](int) { return Real(0); };
    EACH(tip, taxa) {
      EACH(s, states) least[tip * states + s] = tips[size_t(tip * states + s) * characters];
      lean[tip] = !std::isfinite(best(tip, nothing)) ? 2 : gaps[size_t(tip) * characters] ? 0 : -2;
    }
    const auto is_collapsed = [&](int node) { return node >= taxa && item[5].as<bool>()[node - taxa]; };
    const auto pull = [&](int node) { return is_collapsed(node) ? lean[node] : std::min(std::max(lean[node], -1), 1); };
    for (int node = taxa; node <= joins.top(); ++node) lean[node] = pull(joins.child(node, 0)) + pull(joins.child(node, 1));
    int regions = applicable[joins.top()] = lean[joins.top()] <= 0;
    for (int node = joins.top(); node >= taxa; --node)
      EACH(side, 2) {
        const int child = joins.child(node, side), above = applicable[node];
        applicable[child] = is_collapsed(child) ? above : lean[child] <= 2 * above - 1;
        regions += applicable[child] > above;
      }
    EACH(tip, taxa) if (!applicable[tip]) EACH(s, states) least[tip * states + s] = 0;

    for (int node = taxa; node <= joins.top(); ++node) {
      EACH(s, states) {
        Real total = 0;
        EACH(side, 2) {
          const int child = joins.child(node, side);
          if (!(applicable[node] & applicable[child])) total += best(child, nothing);
          else if (is_collapsed(child) || (child == joins.top() - 1 && !is_rooted)) total += least[child * states + s];
          else total += best(child, [&](int to) { return costs[size_t(s * states + to) * characters]; });
        }
        least[node * states + s] = total;
      }
    }
    Real* const out = item.result(0).as<Real>() + character;
    out[0] = best(joins.top(), nothing), out[characters] = Real(regions);
  });
}
