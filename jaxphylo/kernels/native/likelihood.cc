// The likelihood of a whole tree.
#include "peeler.h"
#include "spans.h"
#include "threads.h"
#include "topology.h"

namespace jaxphylo {
namespace {

// Inputs 7 and 8: children [taxa - 1, 2], matrices [nodes - 1, categories, states, states].
template <class T, int K>
struct Prune {
  static bool run(const Call& call) {
    const Sites<T> sites(call);
    const int32_t* children = call.in[7].as<int32_t>();
    const Branches<T> tree{children, depth_first(children, sites.taxa), call.in[8].as<T>()};
    if (!tree.order) return false;
    T* const site_logs = call.out[1].dim(0) ? call.out[1].as<T>() : nullptr;
    if (site_logs) std::fill(site_logs + sites.count, site_logs + sites.stride, T(0));
    const Spans<T> spans(sites);
    static thread_local Scratch<double> space;
    double *const totals = space.reserve(spans.count), total = 0;
    in_parallel(spans.count, [&](int span) { totals[span] = of_span(spans[span], tree, site_logs ? site_logs + span * spans.size : nullptr); });
    EACH(span, spans.count) total += totals[span];
    return write_total(total, call.out[0].as<T>()), true;
  }

  static double of_span(const Sites<T>& sites, const Branches<T>& tree, T* site_logs) {
    if (double total; K == 4 && prune_with_repeats(sites, tree, {site_logs}, total)) return total;
    using Place = typename Peeler<T, K>::Place;
    static thread_local Scratch<Place> place_space;
    Place* places = place_space.reserve(2 * sites.taxa);
    for (int tip = 0; tip < sites.taxa; ++tip) places[tip] = {Place::kTip, tip};
    const size_t size = size_t(sites.categories) * sites.states * sites.states;
    static thread_local Peeler<T, K> peeler;
    peeler.begin(sites);
    for (int i = 0; i < sites.taxa - 1; ++i) {
      const int node = tree.order[i], left = tree.children[2 * (node - sites.taxa)], right = tree.children[2 * (node - sites.taxa) + 1];
      places[node] = peeler.join({places[left], tree.matrices + left * size}, {places[right], tree.matrices + right * size});
    }
    return peeler.run(site_logs);
  }
};

}  // namespace

bool prune(const Call& call) { return by_type_and_states<Prune>(call); }

}  // namespace jaxphylo
