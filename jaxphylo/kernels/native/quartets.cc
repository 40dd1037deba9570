// Counting the quartets of gene trees. Each lane of a vector has its own four groups of taxa.
//
// Inputs: the fields of `GeneArms`, and groups [taxa, lanes], with a bit for each of A, B, C and D. Result: counts [genes, 3, lanes].
#include "call.h"
#include "scratch.h"
#include "simd.h"
#include "topology.h"

namespace jaxphylo {
namespace {

template <class T>
struct Quartets {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  static constexpr int L = S::kLanes;

  // How many taxa of each group a set holds.
  struct Sizes {
    Vec a, b, c, d;
    INLINE Sizes operator+(const Sizes& o) const { return {a + o.a, b + o.b, c + o.c, d + o.d}; }
    INLINE Sizes operator-(const Sizes& o) const { return {a - o.a, b - o.b, c - o.c, d - o.d}; }
  };

  // The quartets whose taxon of A meets its partner at this node, with the other two in arm `m`.
  static INLINE void add(Vec* counts, const Sizes& m, const Sizes& i, const Sizes& j) {
    counts[0] += m.c * m.d * (i.a * j.b + j.a * i.b);
    counts[1] += m.b * m.d * (i.a * j.c + j.a * i.c);
    counts[2] += m.b * m.c * (i.a * j.d + j.a * i.d);
  }

  // The same for a polytomy, whose last arm is `up`. The pairs in different arms are all pairs less those within one.
  static void add_polytomy(Vec* counts, const Sizes* before, const int32_t* arms, int count, const Sizes& up, const Sizes& all) {
    const auto arm = [&](int m) { return m < count ? before[arms[3 * m + 1]] - before[arms[3 * m]] : up; };
    Sizes within = {};
    EACH(m, count + 1) {
      const Sizes s = arm(m);
      within.b += s.a * s.b, within.c += s.a * s.c, within.d += s.a * s.d;
    }
    EACH(m, count + 1) {
      const Sizes s = arm(m), rest = all - s;
      counts[0] += s.c * s.d * (rest.a * rest.b - (within.b - s.a * s.b));
      counts[1] += s.b * s.d * (rest.a * rest.c - (within.c - s.a * s.c));
      counts[2] += s.b * s.c * (rest.a * rest.d - (within.d - s.a * s.d));
    }
  }

  static bool run(const Call& call) {
    const int32_t *const tips = call.in[0].as<int32_t>(), *const genes = call.in[3].as<int32_t>();
    const int taxa = call.in[4].dim(0), lanes = call.in[4].dim(1), count = call.in[3].dim(0);
    int most = 0;
    EACH(gene, count) most = std::max(most, genes[2 * gene + 1] - genes[2 * gene]);
    static thread_local Scratch<Sizes> space;
    Sizes* const own = space.reserve(taxa + most + 1);
    for (int lane = 0; lane < lanes; lane += L) {
      EACH(taxon, taxa) EACH(i, L) {
        const int bits = call.in[4].as<uint8_t>()[size_t(taxon) * lanes + lane + i];
        own[taxon].a[i] = bits & 1, own[taxon].b[i] = bits >> 1 & 1, own[taxon].c[i] = bits >> 2 & 1, own[taxon].d[i] = bits >> 3 & 1;
      }
      const int32_t *arms = call.in[1].as<int32_t>(), *node = call.in[2].as<int32_t>(), *const last = node + 2 * call.in[2].dim(0);
      EACH(gene, count) {
        Sizes *const before = own + taxa - genes[2 * gene], all = {};  // running sums, by the place among all genes' tips
        before[genes[2 * gene]] = all;
        for (int place = genes[2 * gene]; place < genes[2 * gene + 1]; ++place) before[place + 1] = all = all + own[tips[place]];
        Vec counts[3] = {};
        for (; node < last && node[0] == gene; arms += 3 * node[1], node += 2) {
          const Sizes first = before[arms[0]], end = before[arms[3 * node[1] - 2]], up = all - (end - first);
          if (node[1] == 2) {
            const Sizes left = before[arms[1]] - first, right = end - before[arms[1]];
            add(counts, up, left, right), add(counts, left, right, up), add(counts, right, up, left);
          } else {
            Vec more[3] = {};
            add_polytomy(more, before, arms, node[1], Sizes(up), Sizes(all));
            EACH(k, 3) counts[k] += more[k];
          }
        }
        EACH(k, 3) S::store(call.out[0].as<T>() + (size_t(gene) * 3 + k) * lanes + lane, counts[k]);
      }
    }
    return true;
  }
};

}  // namespace

bool quartet_counts(const Call& call) { return by_type<Quartets>(call, call.out[0]); }

}  // namespace jaxphylo
