// Fitch costs of every way to rejoin a tree that is cut at one branch.
#include "cut.h"

namespace jaxphylo {
namespace {

// Inputs 0 to 5: mate, the cut half-edge, and the screen. Returns body(cut, screen), if they are valid.
template <class Body>
bool with_cut(const Call& call, Body body) {
  const HalfEdges edges{call.in[0].as<int32_t>(), HalfEdges::taxa_of(HalfEdges::in_use(call.in[0].as<int32_t>(), call.in[0].dim(0)))};
  return edges.in_range() && with_screen(call.in + 2, [&](const auto& screen) {
    Cut cut(edges, screen);
    return body(cut, screen);
  });
}

}  // namespace

// Results, by half-edge: the cost of regrafting the subtree beyond the cut there, and the side.
bool insertion_costs(const Call& call) {
  return with_cut(call, [&](auto& cut, const auto& screen) {
    const auto [rest, subtree] = cut.parts(*call.in[1].as<int32_t>(), false);
    if (!rest.count || !subtree.count) return false;
    float* costs = call.out[0].as<float>();
    int32_t* sides = call.out[1].as<int32_t>();
    std::fill_n(costs, call.out[0].dim(0), kNever);
    std::fill_n(sides, call.out[1].dim(0), 0);
    for (int i = 0; i < rest.count; ++i) {
      costs[rest.half_edges[i]] = screen.cost(rest.sets + size_t(i) * screen.rows, subtree.sets, kNever);
      sides[rest.half_edges[i]] = rest.side[i];
    }
    return true;
  });
}

// Inputs 6 and 7: a handicap for each half-edge, and a limit; `options` 0 keeps to SPR. Results, for the
// best that rank below the limit: change in cost (infinite where there are too few), and two half-edges.
bool best_reconnections(const Call& call) {
  static thread_local Scratch<Reconnection> space;
  const int wanted = call.out[0].dim(0);
  Reconnection* best = space.reserve(wanted);
  const auto rank = [&](auto& cut, const auto&) { return cut.rank(*call.in[1].as<int32_t>(), call.in[6].as<float>(), *call.in[7].as<float>(), call.options, best, wanted); };
  if (!with_cut(call, rank)) return false;
  for (int i = 0; i < wanted; ++i) {
    call.out[0].as<float>()[i] = best[i].change;
    call.out[1].as<int32_t>()[2 * i] = best[i].near, call.out[1].as<int32_t>()[2 * i + 1] = best[i].far;
  }
  return true;
}

}  // namespace jaxphylo
