// Drawing states down a tree.
//
// Inputs: children, cumulative transition probabilities [branches, categories, from, states - 1], each site's
// category and root state, and uniform numbers [branches, sites or more]. Result: the tips' states.
#include "call.h"
#include "scratch.h"
#include "simd.h"
#include "topology.h"

namespace jaxphylo {
namespace {

template <class T>
struct Evolve {
  using S = Simd<T>;
  static constexpr int L = S::kLanes;

  static bool run(const Call& call) {
    const int32_t *const children = call.in[0].as<int32_t>(), *const categories = call.in[2].as<int32_t>();
    const int taxa = call.out[0].dim(0), sites = call.out[0].dim(1), states = call.in[1].dim(2), rows = call.in[1].dim(1) * states;
    if (!depth_first(children, taxa)) return false;
    static thread_local Scratch<uint8_t> space;
    static thread_local Scratch<int> row_space;
    uint8_t* const inner = space.reserve(size_t(taxa) * sites);
    int* const row = row_space.reserve(sites);
    const auto of = [&](int node) { return node < taxa ? call.out[0].as<uint8_t>() + size_t(node) * sites : inner + size_t(node - taxa) * sites; };
    std::copy_n(call.in[3].as<uint8_t>(), sites, of(2 * taxa - 2));
    for (int join = taxa - 1; join--;) {
      const uint8_t* const above = of(taxa + join);
      EACH(site, sites) row[site] = std::min<unsigned>(categories[site] * states + above[site], rows - 1);
      for (const int child : {children[2 * join], children[2 * join + 1]})
        draw(call.in[1].as<T>() + size_t(child) * rows * (states - 1), rows, states - 1, row, call.in[4].as<T>() + size_t(child) * call.in[4].dim(1), sites, of(child));
    }
    return true;
  }

  // A state is the number of bounds in its row that the uniform number passes.
  static void draw(const T* table, int rows, int bounds, const int* row, const T* uniforms, int sites, uint8_t* __restrict out) {
    int site = 0;
    if constexpr (S::kPermutes) {
      if (rows <= 2 * L && bounds <= 3) {
        typedef int32_t Rows __attribute__((vector_size(4 * L), aligned(4), may_alias));
        typedef uint8_t States __attribute__((vector_size(L), aligned(1), may_alias));
        T columns[3][2 * L] = {};
        EACH(i, 3) EACH(r, rows) columns[i][r] = i < bounds ? table[r * bounds + i] : 1;
        for (; site + L <= sites; site += L) {
          const auto at = __builtin_convertvector(*reinterpret_cast<const Rows*>(row + site), typename S::Ints);
          typename S::Ints passed = {};
          EACH(i, 3) passed -= S::load(uniforms + site) > S::pick(S::load(columns[i]), S::load(columns[i] + L), at);
          *reinterpret_cast<States*>(out + site) = __builtin_convertvector(passed, States);
        }
      }
    }
    for (; site < sites; ++site) {
      int passed = 0;
      EACH(i, bounds) passed += uniforms[site] > table[row[site] * bounds + i];
      out[site] = passed;
    }
  }
};

}  // namespace

bool evolve(const Call& call) { return by_type<Evolve>(call, call.in[1]); }

}  // namespace jaxphylo
