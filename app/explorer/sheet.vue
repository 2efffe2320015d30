<template>
  <div class="osim-sheet" :data-busy="String(!sheet || !!sheet.busy)">
    <div class="pictures" :class="{stale: sheet && sheet.busy === 'Working'}">
      <img v-for="(picture, i) in pictures" :key="i" :src="picture" :alt="'The ' + tab + ' view. ' + sheet.caption">
    </div>
    <div class="words" v-if="sheet">
      <p v-for="error in sheet.errors" :key="error" class="problem" role="alert">{{ error }}</p>
      <p v-if="sheet.busy" class="busy" role="status">
        {{ sheet.busy }}…<span> An engine is compiled when it first meets a model, which takes some seconds.</span></p>
      <p v-else-if="sheet.caption" class="caption">{{ sheet.caption }}</p>
      <p v-for="note in sheet.notes" :key="note" class="note">{{ note }}</p>
      <p v-if="sheet.refilled" class="note">
        <button @click="open_model('spar-illicit')">Open spar-illicit</button> to see addiction die out for good.</p>
    </div>
  </div>
</template>
