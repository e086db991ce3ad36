// What LAMMPS's own pair styles add to the engine's sum, or take from it, over a few pairs.
#pragma once

#include "pair_list.h"

#include <array>
#include <cstring>
#include <unordered_map>

namespace rbsog {

// `sign` times a pair style, over the pairs within `reaches`. The results join those of the script's
// pair style. While none of its atoms changes, as in a frozen wall, the last results are used again.
class Correction : protected Pointers {
 public:
  Correction(LAMMPS *lmp, Pair *style, double sign, PairTable reaches, bool frozen) :
      Pointers(lmp), style(style), sign(sign), frozen(frozen && !style->tip4pflag),
      newton(force->newton_pair && !this->frozen), pairs(lmp, std::move(reaches), newton) {}

  void add(const int *types, int eflag, int vflag) {
    if (neighbor->ago == 0) pairs.expire();
    const bool per_atom = (eflag & ENERGY_ATOM) || (vflag & (VIRIAL_ATOM | VIRIAL_CENTROID));
    const int energy_flag = frozen ? eflag | ENERGY_GLOBAL : eflag;
    const int virial_flag = (frozen || vflag ? VIRIAL_PAIR : 0) | (per_atom ? VIRIAL_ATOM : 0);
    const uint64_t state = frozen ? digest(types) : 0;
    if (!frozen || per_atom || state != evaluated) evaluate(types, energy_flag, virial_flag);
    evaluated = state;

    if (frozen) {
      for (int i = 0; i < atom->nlocal; i++)
        if (pairs.involves(types[i])) add_row(forces[rows.at(atom->tag[i])].data(), atom->f[i], 3);
    } else {
      for (int i = 0; i < tallied(); i++) add_row(forces[i].data(), atom->f[i], 3);
    }
    Pair &whole = *force->pair;
    if (eflag & ENERGY_GLOBAL) whole.eng_coul += sign * energy;
    if (vflag & (VIRIAL_PAIR | VIRIAL_FDOTR)) add_row(virial, whole.virial, 6);
    if (eflag & ENERGY_ATOM) add_row(style->eatom, whole.eatom, tallied());
    for (int i = 0; per_atom && i < tallied(); i++) {
      if (whole.vflag_atom) add_row(style->vatom[i], whole.vatom[i], 6);
      if (whole.cvflag_atom) {  // which is not symmetric, and has three more columns
        add_row(style->vatom[i], whole.cvatom[i], 6);
        add_row(style->vatom[i] + 3, whole.cvatom[i] + 6, 3);
      }
    }
  }

 private:
  Pair *style;
  double sign;
  bool frozen, newton;  // what is used again must lie on owned atoms alone
  PairList pairs;
  uint64_t evaluated = 0;
  std::vector<std::array<double, 3>> forces;
  std::unordered_map<tagint, int> rows;  // of the forces, by atom ID
  double energy = 0, virial[6] = {};

  int tallied() const { return atom->nlocal + (newton ? atom->nghost : 0); }

  void add_row(const double *from, double *to, int count) const {
    for (int n = 0; n < count; n++) to[n] += sign * from[n];
  }

  void evaluate(const int *types, int eflag, int vflag) {
    forces.assign(atom->nlocal + atom->nghost, {});
    std::vector<double *> pointers;
    for (auto &row : forces) pointers.push_back(row.data());
    {
      Override own_forces(atom->f, pointers.data());
      Override own_list(style->list, pairs.current(types));
      Override own_newton(force->newton_pair, int(newton));
      style->compute(eflag, vflag);
    }
    energy = style->eng_coul;
    std::copy_n(style->virial, 6, virial);
    rows.clear();
    for (int i = 0; frozen && i < atom->nlocal; i++)
      if (pairs.involves(types[i])) rows[atom->tag[i]] = i;
  }

  // Of all that the results depend on, whatever the order of the atoms.
  uint64_t digest(const int *types) const {
    const auto mix = [](uint64_t hash, auto value) {
      uint64_t bits = 0;
      std::memcpy(&bits, &value, sizeof value);
      hash = (hash ^ bits) * 0x9E3779B97F4A7C15;
      return hash ^ hash >> 29;
    };
    uint64_t total = 1;
    for (int i = 0; i < atom->nlocal + atom->nghost; i++) {
      if (!pairs.involves(types[i])) continue;
      const int partners = i >= atom->nlocal ? -1 : atom->molecular ? atom->nspecial[i][2] : 0;
      uint64_t hash = mix(mix(mix(mix(1, atom->tag[i]), types[i]), partners), atom->q[i]);
      for (int axis = 0; axis < 3; axis++) hash = mix(hash, atom->x[i][axis]);
      total += hash;
    }
    return total;
  }
};

}  // namespace rbsog
