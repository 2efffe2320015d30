<template>
  <div class="osim-town">
    <template v-if="town && frame">
      <div class="player">
        <button class="main" @click="act([frame.playing ? 'pause' : 'play', 0])">{{ frame.playing ? 'Pause' : 'Play' }}</button>
        <button @click="act(['step', 0])" :disabled="frame.finished">Step</button>
        <button @click="act(['restart', 0])">Restart</button>
        <progress :value="frame.now" :max="town.until"></progress>
        <span class="clock">t = {{ short(frame.now) }} {{ town.unit }}</span>
      </div>
      <svg :viewBox="`-20 -20 ${width + 40} ${height + 40}`" @pointerdown="choose" role="img"
           aria-label="People, coloured by compartment">
        <path v-if="town.edges" :d="lines(town.edges)" stroke="#d5d5d5" stroke-width="1" fill="none"/>
        <path v-if="town.edges" :d="lines(contacts)" stroke="#000" stroke-width="2.5" fill="none"/>
        <path v-for="(path, k) in dotPaths" :key="k" :d="path" class="dots" fill="none" stroke-linecap="round"
              :stroke="town.compartments[k].colour" :stroke-opacity="k === town.pale ? 0.25 : 1"
              :stroke-width="k === town.pale ? 0.72 * size : size"/>
        <circle v-if="frame.followed >= 0" :cx="places[frame.followed][0]" :cy="places[frame.followed][1]" :r="0.75 * size + 3"
                fill="none" stroke="#000" stroke-width="4"/>
      </svg>
      <div class="legend">
        <button v-for="(compartment, k) in town.compartments" :key="compartment.key" @click="act(['compartment', k])"
                :title="'Follow someone in ' + compartment.key">
          <i :style="{background: compartment.colour, opacity: k === town.pale ? 0.3 : 1}"></i>
          {{ compartment.label === compartment.key ? compartment.key : compartment.key + ': ' + compartment.label }} <b>{{ frame.counts[k] }}</b>
        </button>
      </div>
      <div class="timeline" v-if="line">
        <p><b>Person {{ line.person }}</b>: {{ line.count }} prescription{{ line.count === 1 ? '' : 's' }} (▼),
          {{ line.gone ? 'gone by ' + line.gone : 'now in ' + town.compartments[line.stays[line.stays.length - 1][0]].key }}<template
          v-if="topDose > 0">; bar height shows {{ doseName }}, up to {{ short(topDose) }}</template></p>
        <div class="track">
          <i v-for="(stay, i) in line.stays" :key="i" :class="{pale: stay[0] === town.pale}"
             :title="`${town.compartments[stay[0]].key}: ${short(stay[1])} to ${short(stay[2])}${doseText(i)}`"
             :style="{left: along(stay[1]), width: along(stay[2] - stay[1]), background: town.compartments[stay[0]].colour, ...doseStyle(i)}"></i>
          <span v-for="prescription in line.prescriptions" :key="'p' + prescription.number" class="prescription" :style="{left: along(prescription.start)}"
                :title="`${prescription.drug}: ${short(prescription.start)} to ${short(prescription.end)}, ${prescription.outcome}`">▼</span>
          <span v-if="line.gone" class="gone" :style="{left: along(line.stays[line.stays.length - 1][2])}">✕</span>
        </div>
        <div class="ticks"><span v-for="k in 6" :key="k">{{ short(town.until * (k - 1) / 5) }}</span></div>
      </div>
      <p class="timeline empty" v-else>Click a person, or a compartment above, to follow their prescriptions.</p>
    </template>
  </div>
</template>

<script>
// One path per compartment, whose round line ends are the dots: distances cheaper to redraw than a circle for each person.
module.exports = {
  data() { return {width: 1000, height: 640} },
  computed: {
    line() { return this.frame.timeline },
    doseName() { return Object.keys(this.line.doses)[0] },
    topDose() { return Math.max(0, ...(this.line.doses[this.doseName] ?? [])) },
    columns() {
      const count = Math.max(this.frame.dots.length, 24)
      return Math.ceil(Math.sqrt(count * this.width / this.height) / 5) * 5
    },
    size() {
      return this.town.places ? Math.min(34, 330 / Math.sqrt(this.town.places.length)) : 0.86 * this.width / this.columns
    },
    places() {
      const {width, height, columns} = this, gap = width / columns
      if (this.town.places) return this.town.places.map(([x, y]) => [x * width, y * height])
      return this.frame.dots.map((_, dot) => this.town.order[dot] ?? dot).map(i => [(i % columns + 0.5) * gap, (Math.floor(i / columns) + 0.5) * gap])
    },
    dotPaths() {
      const paths = this.town.compartments.map(() => '')
      this.frame.dots.forEach((k, i) => {
        if (k >= 0) paths[k] += `M${this.places[i][0].toFixed(1)} ${this.places[i][1].toFixed(1)}h0`
      })
      return paths
    },
    contacts() { return this.town.edges.filter(edge => edge.includes(this.frame.followed)) },
  },
  methods: {
    short(value) { return String(Number(value.toPrecision(3))) },
    along(time) { return `${100 * time / this.town.until}%` },
    doseText(stay) {
      const known = Object.entries(this.line.doses).filter(([, values]) => values[stay] !== null)
      return known.map(([name, values]) => `, ${name} ${this.short(values[stay])}`).join('')
    },
    doseStyle(stay) {
      const dose = this.line.doses[this.doseName]?.[stay] ?? null
      if (dose === null || !(this.topDose > 0)) return {}
      return {top: 'auto', bottom: 0, height: `${Math.max(100 * dose / this.topDose, 5)}%`, minWidth: '4px', zIndex: 1}
    },
    lines(edges) { return edges.map(([a, b]) => `M${this.places[a].join(' ')}L${this.places[b].join(' ')}`).join('') },
    choose(event) {
      const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(event.currentTarget.getScreenCTM().inverse())
      const distances = this.places.map(([x, y], i) => this.frame.dots[i] < 0 ? Infinity : Math.hypot(x - point.x, y - point.y))
      const least = Math.min(...distances)
      if (least < 2 * this.size) this.act(['dot', distances.indexOf(least)])
    },
  },
}
</script>
