// Pair styles that we make ourselves. LAMMPS does not know of them, and builds them no lists.
#pragma once

#include "link.h"

#include <cstdio>
#include <memory>
#include <sstream>
#include <utility>

namespace rbsog {

// Numbers with all their digits, as words of a command or of JSON.
template <class... T> std::string words_of(T... values) {
  std::ostringstream text;
  text.imbue(std::locale::classic());
  text.precision(17);
  ((text << values << ' '), ...);
  return text.str();
}

template <class T> T extracted(Pair *style, const char *name) {
  int dimensions;
  return *static_cast<T *>(style->extract(name, dimensions));
}

inline double **by_types(Pair *style, const char *name) {
  int dimensions;
  return static_cast<double **>(style->extract(name, dimensions));
}

// The style `name`, ready to compute. `coefficients(a, b)` gives what follows the types in pair_coeff.
template <class F>
std::unique_ptr<Pair> make_style(LAMMPS *lmp, const char *name, const std::string &settings,
                                 F coefficients, bool shifted = false) {
  int suffix;
  std::unique_ptr<Pair> style(lmp->force->new_pair(name, 0, suffix));
  const auto apply = [&](auto method, const std::string &line) {
    auto words = utils::split_words(line);
    ((*style).*method)(words.size(), LAMMPS::argv_pointers(words).data());
  };
  const int types = lmp->atom->ntypes;
  apply(&Pair::settings, settings);
  apply(&Pair::modify_params, shifted ? "table 0 shift yes" : "table 0");
  for (int a = 1; a <= types; a++)
    for (int b = a; b <= types; b++) apply(&Pair::coeff, words_of(a, b) + coefficients(a, b));

  Neighbor &neighbor = *lmp->neighbor;
  const int requests = neighbor.nrequest;
  style->init_style();
  while (neighbor.nrequest > requests) {  // withdraw its request, whose class has no installed header
    NeighRequest *&request = neighbor.requests[--neighbor.nrequest];
    delete reinterpret_cast<Pointers *>(std::exchange(request, nullptr));
  }
  for (int a = 1; a <= types; a++)
    for (int b = a; b <= types; b++)
      style->cutsq[a][b] = style->cutsq[b][a] = std::pow(style->init_one(a, b), 2);
  return style;
}

// erfc(g r) / r, as the script's pair style would sum it.
inline std::unique_ptr<Pair> make_real_space_coulomb(LAMMPS *lmp) {
  Pair *pair = lmp->force->pair;
  const std::string cutoff = words_of(extracted<double>(pair, "cut_coul"));
  const auto none = [](int, int) { return ""; };
  if (!pair->tip4pflag) return make_style(lmp, "coul/long", cutoff, none);
  std::string water;
  for (auto name : {"typeO", "typeH", "typeB", "typeA"}) water += words_of(extracted<int>(pair, name));
  return make_style(lmp, "tip4p/long", water + words_of(extracted<double>(pair, "qdist")) + cutoff, none);
}

// lj/cut/thole/long cannot be asked for a pair's energy. So we ask styles that have its two terms.
inline std::unique_ptr<Pair> make_lennard_jones_of(LAMMPS *lmp, Pair *style) {
  struct Settings : Pair {
    static bool shifted(Pair *style) { return style->*(&Settings::offset_flag); }
  };
  // Only its lines of a data file tell the cutoffs, as their last words.
  char *buffer;
  size_t size;
  FILE *file = open_memstream(&buffer, &size);
  style->write_data_all(file);
  std::fclose(file);
  std::istringstream lines(buffer);
  std::free(buffer);
  const auto coefficients = [&](int a, int b) {
    std::string line;
    std::getline(lines, line);
    return words_of(by_types(style, "epsilon")[a][b], by_types(style, "sigma")[a][b]) +
           utils::split_words(line).back();
  };
  return make_style(lmp, "lj/cut", "1", coefficients, Settings::shifted(style));
}

inline std::unique_ptr<Pair> make_thole_of(LAMMPS *lmp, Pair *style) {
  const auto coefficients = [&](int a, int b) {
    return words_of(by_types(style, "polar")[a][b], by_types(style, "thole")[a][b]);
  };
  return make_style(lmp, "thole", words_of(1, extracted<double>(style, "cut_coul")), coefficients);
}

}  // namespace rbsog
