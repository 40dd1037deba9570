// What the likelihood and its gradient share. A block takes one tree at a time.
#pragma once
#include "partials.h"
#include "topology.h"

namespace jaxphylo {

constexpr int K = JAXPHYLO_STATES;
using Partial = States<K>;

// The inputs are the sites, the children and the matrices. The first results are those of `Likelihood`.
struct WholeTree {
  INLINE explicit WholeTree(const Item& item)
      : sites(item), children(item[kSiteInputs].as<int32_t>()), matrices(item[kSiteInputs + 1].as<Partial>()),
        site_logs(item.result(1).dim(0) ? item.result(1).as<Real>() : nullptr), me(thread_index()) {}

  INLINE const Partial* matrix(int node, int category) const { return matrices + (node * sites.categories + category) * K; }

  INLINE void note(int site, double log) {
    if (site_logs) site_logs[site] = Real(log);
    if (sites.weights[site] != 0) total += sites.weights[site] * log;
  }

  const Sites sites;
  const int32_t* const children;
  const Partial* const matrices;
  Real* const site_logs;
  const int me;
  double total = 0;  // of this thread's sites
};

// Calls body(item, tree, order of the joins, space) in every thread, and adds up their totals.
template <class Body>
INLINE void each_tree(const Launch& launch, Body body) {
  for (int index = block_index(); index < launch.items; index += block_count()) {
    const Item item{launch, index};
    WholeTree tree(item);
    Space space = space_of(launch);
    double* const totals = space.take<double>(kWorkers);
    char* const room = space.take<char>(20 * tree.sites.taxa + 16);
    const int*& order = team().notice_of<const int*>();
    if (!tree.me) {
      team().start({room, room + 20 * tree.sites.taxa + 16});
      if (!(order = depth_first(tree.children, tree.sites.taxa))) item.fail();
    }
    barrier();
    const bool is_tree = order;
    if (is_tree) {
      body(item, tree, order, space);
      for (int site = tree.sites.count + tree.me; site < tree.sites.stride; site += kWorkers) tree.note(site, 0);
    }
    totals[tree.me] = tree.total;
    barrier();
    if (tree.me || !is_tree) continue;
    double total = 0;
    EACH(i, kWorkers) total += totals[i];
    write_total(total, item.result(0).as<Real>());
  }
}

}  // namespace jaxphylo
