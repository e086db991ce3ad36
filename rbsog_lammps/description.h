// How a run is set up, as JSON with the fields of `Setup` in description.py.
#pragma once

#include "solver.h"

#include "angle.h"
#include "bond.h"
#include "compute.h"
#include "fix.h"
#include "group.h"
#include "modify.h"

#include <iomanip>

namespace LAMMPS_NS {  // LAMMPS exports this method, but does not install its header
class PairHybrid { public: void set_special(int); };
}

namespace rbsog {

// A JSON value. We do without fmt, which a C++20 build of LAMMPS does not export.
struct Json {
  std::string text = "null";

  Json() = default;
  Json(bool value) : text(value ? "true" : "false") {}
  Json(int value) : text(words_of(value)) {}
  Json(double value) : text(words_of(value)) {}
  Json(const char *value) : text(words_of(std::quoted(value))) {}
  Json(const std::string &value) : Json(value.c_str()) {}
  Json(std::initializer_list<Json> items) : Json(std::vector<Json>(items)) {}
  template <class T> Json(const std::vector<T> &items) : text("[") {
    for (const T &item : items) text += (text.size() > 1 ? ", " : "") + Json(item).text;
    text += "]";
  }
};

struct CommSettings : Comm {
  static bool reduces(Comm *comm) { return comm->*(&CommSettings::multi_reduce); }
};

inline bool is_hybrid(const Force &force) { return utils::strmatch(force.pair_style, "^hybrid"); }

class Description : protected Pointers {
 public:
  std::string text;

  Description(LAMMPS *lmp, const Solver &solver) : Pointers(lmp), link(links.at(lmp)), plan(solver.plan) {
    const KSpace &own = solver.own_solver();
    add("command", link.command);
    add("running", update->whichflag != 0);
    add("minimising", update->whichflag == 2);
    add("steps", update->nsteps);
    add("units", update->unit_style);
    add("angstrom", force->angstrom);
    add("two_charge_force", solver.two_charge_force);
    add("coulomb_constant", force->qqrd2e);
    add("accuracy", solver.accuracy);
    add("screening", solver.g_ewald);
    add("grid_points", own.pppmflag ? 1.0 * own.nx_pppm * own.ny_pppm * own.nz_pppm : 0.0);
    add("slab_factor", solver.slabflag ? solver.slab_volfactor : 0);
    add("coulomb_cutoff", extracted<double>(force->pair, "cut_coul"));
    add("special_lj", {force->special_lj[1], force->special_lj[2], force->special_lj[3]});
    add("special_coul", {force->special_coul[1], force->special_coul[2], force->special_coul[3]});
    add("types", atom->ntypes);
    add("threads", comm->nthreads);
    add("newton", force->newton != 0);
    add("ghosts_by_type", comm->mode != Comm::SINGLE);
    add("ghosts_reduced", comm->mode != Comm::SINGLE && CommSettings::reduces(comm));
    add("box_changes", domain->box_change != 0);
    add("pair_style", force->pair_style);
    add("run_style", update->integrate_style);
    add("run_style_arguments", arguments("run_style"));
    add("switched_off", !solver.compute_flag || !force->pair->compute_flag);
    add("templates", atom->molecular == Atom::TEMPLATE);
    add("parts_have_special_bonds", parts_have_special_bonds());
    add("water", solver.tip4pflag ? water() : Json());
    add_exclusions();
    add_styles();
    add_tools();
    text += "}";
  }

 private:
  const Link &link;
  const Plan &plan;

  void add(const char *name, const Json &value) {
    text += (text.empty() ? "{" : ", ") + Json(name).text + ": " + value.text;
  }

  Json arguments(const std::string &key) const {
    return link.words.count(key) ? Json(link.words.at(key)) : Json();
  }

  bool parts_have_special_bonds() {
    const auto factors = [&] {
      return std::pair(std::vector(force->special_lj, force->special_lj + 4),
                       std::vector(force->special_coul, force->special_coul + 4));
    };
    bool found = false;
    const auto common = factors();
    for (size_t n = 0; is_hybrid(*force) && n < plan.parts.size(); n++) {
      reinterpret_cast<PairHybrid *>(force->pair)->set_special(n);
      found |= factors() != common;
      std::copy_n(common.first.begin(), 4, force->special_lj);
      std::copy_n(common.second.begin(), 4, force->special_coul);
    }
    return found;
  }

  Json water() {
    Pair *pair = force->pair;
    return {extracted<int>(pair, "typeO"), extracted<int>(pair, "typeH"),
            extracted<double>(pair, "qdist"),
            force->bond->equilibrium_distance(extracted<int>(pair, "typeB")),
            force->angle->equilibrium_angle(extracted<int>(pair, "typeA"))};
  }

  void add_exclusions() {
    const auto described = [&](int index) { return Json{group->names[index], group->bitmask[index]}; };
    std::vector<Json> types, groups;
    for (int n = 0; n < neighbor->nex_type; n++)
      types.push_back({neighbor->ex1_type[n], neighbor->ex2_type[n]});
    for (int n = 0; n < neighbor->nex_group; n++)
      if (group->names[neighbor->ex1_group[n]] && group->names[neighbor->ex2_group[n]])
        groups.push_back({described(neighbor->ex1_group[n]), described(neighbor->ex2_group[n])});
    add("excluded_types", types);
    add("excluded_groups", groups);
    add("excludes_molecules", neighbor->nex_mol != 0);
    add("includes_group", neighbor->includegroup != 0);
  }

  void add_styles() {
    constexpr int OPT = 1, OMP = 4;  // the other accelerators keep lists of their own
    std::vector<Json> styles;
    for (const Part &part : plan.parts) {
      Pair *style = part.style;
      int dimensions;
      bool screened = style->ewaldflag || style->pppmflag;
      bool plain = style->compute_flag && !(style->suffix_flag & ~(OPT | OMP));
      bool scalable = screened && part.damping == style;  // lj/cut/thole/long ignores its scales
      auto *scales = static_cast<double **>(scalable ? style->extract("scale", dimensions) : nullptr);
      std::vector<double> squares;
      for (int a = 1; a <= atom->ntypes; a++)
        for (int b = a; b <= atom->ntypes; b++) {
          squares.push_back(style->cutsq[a][b]);
          if (scales && dimensions == 2 && squares.back() && scales[a][b] != 1) plain = false;
        }
      styles.push_back({force->pair_match_ptr(style), screened, plain, squares});
    }
    add("styles", styles);
  }

  void add_tools() {
    std::vector<Json> tools;
    for (Fix *fix : modify->get_fix_list())
      tools.push_back({"fix", fix->id, fix->style, arguments(std::string("f_") + fix->id),
                       fix->groupbit, fix->time_integrate != 0});
    for (Compute *each : modify->get_compute_list())
      tools.push_back({"compute", each->id, each->style, arguments(std::string("c_") + each->id)});
    add("tools", tools);
  }
};

}  // namespace rbsog
