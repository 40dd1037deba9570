/* Times libpll (AVX2, JC69+G4{0.5}) on the patterns and trees that likelihood.py writes to stdin.
   The argument turns libpll's tip patterns on or off. Prints seconds per tree and the last score. */
#include <libpll/pll.h>
#include <time.h>

int main(int argc, char **argv) {
  unsigned taxa, sites, trees;
  if (argc != 2 || scanf("%u %u %u", &taxa, &sites, &trees) != 3) return 1;
  const unsigned branches = 2 * taxa - 2, parameters[4] = {0};
  pll_partition_t *partition = pll_partition_create(
      taxa, taxa - 1, 4, sites, 1, branches, 4, taxa - 1,
      PLL_ATTRIB_ARCH_AVX2 | (atoi(argv[1]) ? PLL_ATTRIB_PATTERN_TIP : 0));
  double rates[4], frequencies[4] = {0.25, 0.25, 0.25, 0.25}, exchange[6] = {1, 1, 1, 1, 1, 1};
  pll_compute_gamma_cats(0.5, 4, rates, PLL_GAMMA_RATES_MEAN);
  pll_set_frequencies(partition, 0, frequencies);
  pll_set_subst_params(partition, 0, exchange);
  pll_set_category_rates(partition, rates);

  char *row = malloc(sites + 1);
  unsigned *weights = malloc(sites * sizeof *weights), *indices = malloc(branches * sizeof *indices);
  for (unsigned tip = 0; tip < taxa; ++tip)
    if (scanf("%s", row) != 1 || !pll_set_tip_states(partition, tip, pll_map_nt, row)) return 1;
  for (unsigned site = 0; site < sites; ++site)
    if (scanf("%u", weights + site) != 1) return 1;
  pll_set_pattern_weights(partition, weights);

  pll_operation_t *joins = malloc((taxa - 1) * sizeof *joins);
  double *lengths = calloc(branches, sizeof *lengths), score = 0;
  clock_t used = 0;
  for (unsigned tree = 0; tree < trees; ++tree) {
    for (unsigned i = 0, left, right; i < taxa - 1; ++i) {
      if (scanf("%u %u", &left, &right) != 2) return 1;
      joins[i] = (pll_operation_t){taxa + i, i,
                                   left, left, left < taxa ? PLL_SCALE_BUFFER_NONE : (int)(left - taxa),
                                   right, right, right < taxa ? PLL_SCALE_BUFFER_NONE : (int)(right - taxa)};
    }
    for (unsigned i = 0; i < branches - 1; ++i)
      if (indices[i] = i, scanf("%lf", lengths + i) != 1) return 1;
    /* The last join is the root: (a node, node 2n - 3), with the whole branch under the first. */
    const pll_operation_t *root = joins + taxa - 2;
    const clock_t start = clock();
    pll_update_prob_matrices(partition, parameters, indices, lengths, branches - 1);
    pll_update_partials(partition, joins, taxa - 2);
    score = pll_compute_edge_loglikelihood(partition, root->child2_clv_index, root->child2_scaler_index,
                                           root->child1_clv_index, root->child1_scaler_index,
                                           root->child1_matrix_index, parameters, NULL);
    used += clock() - start;
  }
  printf("%.9g %.6f\n", (double)used / CLOCKS_PER_SEC / trees, score);
}
